"""What the commands do to directories and processes: admit nodes, run them, and host testnets.

- `network`: the operator's directory, for `now init`, `now admit` and `now revoke`.
- `agent`, `settings` and `logs`: the process of `now run`, its settings and its logging.
- `stdio` and `signals`: what keeps its surroundings from freezing or killing such a process.
- `departure`: the file that keeps a node out once it has left.
- `endpoint`: the file through which other commands find a running node.
- `testnet`: the background network of `now testnet`.
"""
