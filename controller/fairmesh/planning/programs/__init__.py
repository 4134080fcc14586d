"""Linear programs: a live solver model, and the two ways in which it describes a mesh."""
