"""NOW-Sample."""
