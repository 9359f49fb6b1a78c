"""Real nodes on one machine: `Testnet` in one process, and the demo in several."""
