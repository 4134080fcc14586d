"""The fault simulator: the shipping cores and store under seeded storms of faults. See docs/explanation/safety.md."""
