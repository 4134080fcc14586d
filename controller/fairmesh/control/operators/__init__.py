"""Operators' requests: the client, the messages and the controller's answers."""
