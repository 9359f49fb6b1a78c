"""A real node: the public `Node`, and what connects its core to asyncio and to its callers."""
