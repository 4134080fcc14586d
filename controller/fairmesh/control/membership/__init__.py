"""Which nodes are in the mesh, and what each has reported."""
