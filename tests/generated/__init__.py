"""Users' models made from a seed, each with an answer that owes nothing to the package."""
