"""The store: keys and values in one order of revisions, kept by the arbiter as one process.

The arbiter's replicated state has only the *head*: the Merkle root of the store. The rows are in
each member's *copy*. So a snapshot is as small for a full store as for an empty one, and a newcomer
votes on membership at once, while it fetches its copy.

At any node:

    writer      opens a session, and sends the arbiter numbered writes
    reader      `get`, `list`, and the changes that a watch follows
    locks       a queue of ephemeral keys for each name

At a member of the arbiter:

    keeper      proposes and checks updates, which name the root that they lead to
    execution   what an update does to the rows
    questions   answers reads
    sessions    finds out whose sessions are to be opened and closed
    copy        holds the rows, and fetches them
    segments    keeps them on disk
    holders     who has a copy, and handing it on

`head` is the replicated state, `records` has the data, and `tree` the Merkle tree. Only a member
with a copy votes for an update, so more than `f` honest members held the rows that it was made on.
"""
