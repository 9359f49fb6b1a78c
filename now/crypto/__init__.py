"""Published constructions on libsodium: the Ed25519 group, Shamir's sharing, and ElGamal."""
