"""The one place that knows which links can share the air, and at what rate."""
