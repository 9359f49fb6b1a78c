"""What the commands do to directories and processes: admit nodes, run them, and host testnets.

- `network`: the operator's directory, for `now init`, `now admit` and `now revoke`.
- `agent`, `settings` and `logs`: the process of `now run`, its settings and its logging.
- `endpoint`: the file through which other commands find a running node.
- `testnet`: the background network of `now testnet`.
"""
