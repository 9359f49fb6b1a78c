"""The simulator, its checkers, and nodes that misbehave."""
