"""The verifier of plans. It shares no code with `planning` or `interference`, so that it catches their mistakes."""
