"""A testbed controller for cognitive-radio meshes."""
