"""The stages of making a plan. `strategy` puts them in order."""
