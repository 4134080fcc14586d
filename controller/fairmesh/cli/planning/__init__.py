"""Commands that work on scenarios and plans."""
