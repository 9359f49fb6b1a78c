"""What the commands do to directories and processes: admit nodes, run them, and host testnets."""
