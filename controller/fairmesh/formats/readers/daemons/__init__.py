"""Readers of what routing daemons say of their mesh. They know routers only by their addresses."""
