"""Who sits where: founding, join, leave, exchange, split, merge and eviction.

`records`, `state`, `stream`, `deals`, `upkeep` and `transition` are the replicated state machine of
a cluster: they depend on committed blocks and coins alone. The other modules are what one node does
around that machine.
"""
