"""PyMC distributions: thin wrappers around the mathematics in `process`."""
