"""`now testnet`: a network on one machine that outlives the command that starts it.

- `remote`: what the commands do. They start a supervisor, and send it requests.
- `supervisor` and its `worker_pool`: the parent of the workers, and which node runs in which.
- `host`: a worker process, which holds some of the nodes.
- `manifest`: `testnet.json`, which only the supervisor writes.
- `survey`: the nodes' states, which everyone asks of the nodes themselves.
"""
