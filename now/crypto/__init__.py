"""Published cryptographic constructions, for randNum and for private aggregation.

- `curve`: the prime-order group of Ed25519, on libsodium.
- `shamir`: secret sharing with hash commitments.
- `elgamal`: threshold encryption under which integers can be added.
"""
