"""Rates, events and timelines: the mathematics of the process, with no tree in it."""
