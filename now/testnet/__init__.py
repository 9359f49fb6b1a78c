"""Networks of real nodes on one machine, for tests, the demo and benchmarks.

- `local`: the public `Testnet`, with all nodes in one process. `demo`: `now demo`, in several.
- `founding`: the founding loop of every launcher. `registrar`: certificates and seeds.
- `audit`: the check of what was delivered. `settled`: the check that membership is at rest.
- `hosted`: a node that a harness can crash, partition or make faulty.
- `process`, `child` and `pipe`: calls to worker processes. `descriptors`: the open-file limit.
"""
