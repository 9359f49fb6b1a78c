"""A node's durable state, which lets it restart in its seat without contradicting its votes.

- `store`: the interface that the driver commits to. `thread`: where it blocks.
- `data_dir`: the directory's lock, and the checks that its state is whole and current.
- `database`: the SQLite file. `rows`: its entries, with each payload stored once.
- `pending`: the encoding of notes not yet handed to the application.
"""
