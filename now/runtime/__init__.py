"""The base of all protocol code. It does no I/O, so the same code runs in a node and the simulator.

- `context`: sending, storing, signing, blaming and timers.
- `clock`: the protocol's time, which slows down with the network.
- `wire`: the codecs, and the bounded field types of messages.
- `settings`: a network's parameters and a node's time-outs.
- `roster`: a cluster's members in one epoch, and handover certificates.
- `quorum`: `f`, a quorum and a majority, from a roster's size.
- `backlog`: messages that came too early.
- `allowance`: rate limits for each member.
- `writes`: what the driver is to store. `recovered`: what a node had stored when it started.
- `notes`: what the core reports to the program that embeds it.
"""
