"""The protocols within a cluster. They make its members act as one correct process.

- `consensus`: Tendermint, for one block. `votes`: its messages.
- `rand_num`: the paper's randNum (Algorithm 7), a common coin.
- `log`: one epoch's blocks and coins, applied to a state machine.
- `mempool`: items that wait for a block, and the echoes that vouch for them.
- `evidence`: proof that a member has signed conflicting votes.
- `handover`: the certificate by which one roster names the next.
- `roster_store`: the rosters that a node has verified.
- `attestation`: a majority's signatures on a statement, through a collector.
- `sending`, `acceptance`: messages between clusters, and the paper's majority rule for them.

Everything here is synchronous, and takes its time and randomness from a `Context`.
"""
