"""Experiments as Python scripts."""
