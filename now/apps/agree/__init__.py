"""NOW-Agree."""
