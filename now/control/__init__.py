"""A node's HTTP API, its metrics and its live page."""
