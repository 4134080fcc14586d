"""Errors, logs, text, settings and plugin loading, for the agent and the controller alike."""
