"""What runs on top of the clusters."""
