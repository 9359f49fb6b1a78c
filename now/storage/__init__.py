"""A node's durable state: its data directory, its database, and the thread that writes to it."""
