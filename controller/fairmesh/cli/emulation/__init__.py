"""Commands that emulate a mesh."""
