"""Plumbing that knows nothing of birth-death processes."""
