"""A node's radios: what each may do, and the guard that holds it to that."""
