"""NOW-Aggregate."""
