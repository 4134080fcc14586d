"""Publication-quality figures. Only drawing needs Matplotlib, so it is imported late."""
