"""A node's settings, and the files that hold them."""
