"""How a plan reaches the nodes without a collision."""
