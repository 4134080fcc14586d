"""Counters, traces, and the one result that every back end returns."""
