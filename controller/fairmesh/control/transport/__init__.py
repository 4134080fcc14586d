"""The controller's socket, and who is let in."""
