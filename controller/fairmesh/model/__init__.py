"""Meshes, channels, interference and plans: plain data, no I/O."""
