"""Linear programs: the solver, and the relaxed and the exact program of a mesh."""
