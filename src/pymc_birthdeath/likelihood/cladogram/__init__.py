"""A topology with ranges for its ages, which are all integrated out in one pass over it."""
