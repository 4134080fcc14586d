"""From time shares to a frame of whole slots."""
