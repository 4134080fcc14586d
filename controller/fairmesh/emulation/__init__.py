"""A whole mesh on one machine: the shipping agents and controller, on emulated radios."""
