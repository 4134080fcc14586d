"""Allocators, and how a policy finds its plugins."""
