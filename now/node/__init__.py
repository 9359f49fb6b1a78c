"""A real node: the public `Node`, and what connects its core to asyncio and to its callers.

- `node` and `calls`: `Node`, and its calls for sampling, agreement and aggregation.
- `driver`: the loop that feeds the core, stores its writes and sends its packets.
- `send_queue` and `subscription`: the bounded queues of broadcasts going out and coming in.
- `deadline`, `log` and `meters`: time-outs, logging and counters.
"""
