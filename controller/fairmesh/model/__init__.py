"""Scenarios, policies and plans as plain data, with no I/O."""
