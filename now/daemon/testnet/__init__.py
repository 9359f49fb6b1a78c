"""A testnet that outlives the command that starts it.

The commands (`remote`) start a `supervisor`, which is the parent of the processes that hold the
nodes (`host`). It alone writes the `manifest`. What a node's state is, all ask the node (`survey`).
"""
