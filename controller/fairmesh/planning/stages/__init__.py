"""The stages of making a plan. `planner.make_draft` puts them in order."""
