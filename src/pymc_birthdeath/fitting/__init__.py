"""From any PyMC model with a tree to its record: the draws, the verdict and what is kept."""
