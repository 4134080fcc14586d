"""A node's radios: their limits, and the code that enforces them."""
