"""Reading and writing users' files, within limits and with clear errors."""
