"""Planning for meshes that are too large to wait for a linear program."""
