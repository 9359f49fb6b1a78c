"""A member's tags. They are kept in its record, so they move with it, and samples can give them."""
