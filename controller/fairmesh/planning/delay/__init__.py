"""Shorten the round trips of a frame that has been laid out."""
