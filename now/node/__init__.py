"""A real node: the public `Node`, and what connects its core to asyncio and to its callers.

- `node` and `calls`: `Node`, and its calls for sampling, agreement and aggregation.
- `driver`: the loop that feeds the core, stores its writes and sends its packets.
- `send_queue` and `subscription`: the bounded queues of broadcasts going out and coming in.
- `prober` and `diagnosis`: who answers at the node's addresses, and why it is not ready.
- `deadline`, `log` and `meters`: time-outs, logging and counters.
"""
