"""The running agent: `shell` passes messages to `core`, which tunes the radios by its `timetable`."""
