"""Experiments as Python scripts. What is public is listed in `fairmesh.__all__`."""
