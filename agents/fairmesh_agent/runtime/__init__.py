"""The agent's core and shell, with its timetable and clock."""
