"""Commands that compare policies and draw figures."""
