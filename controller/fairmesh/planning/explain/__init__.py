"""Explains what limits a plan's bandwidths."""
