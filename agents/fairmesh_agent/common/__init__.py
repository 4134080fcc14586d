"""Errors, logs, text, settings and plugin loading, which the controller uses too."""
