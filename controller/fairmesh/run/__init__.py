"""Runs of a whole mesh: in virtual time, on loopback, in namespaces, on a live testbed, and under faults."""
