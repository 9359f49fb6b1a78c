"""Direct messages, from one node to another. They are not in the paper, and involve no cluster."""
