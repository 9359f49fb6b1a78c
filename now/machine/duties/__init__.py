"""The replicated half of agreement, aggregation and sampling: what a cluster logs for them.

Like the rest of a cluster's state it depends on blocks and coins alone. What each node does on its
own account is in `now.apps`.
"""
