"""What a cluster replicates."""
