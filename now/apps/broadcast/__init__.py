"""NOW-Broadcast."""
