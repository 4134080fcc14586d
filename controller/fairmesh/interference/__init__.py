"""The one place that knows which links can share the air, and at what rate.

`model` states the rule, and `mesh` numbers the links for the planner. The other modules apply the rule in fast forms:
`slot_table` and `recolouring` for frames, `modes` for mode finders, and `cliques` for bounds.
"""
