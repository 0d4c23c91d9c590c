"""The samplers for abrupt events at unknown ages, which NUTS cannot sample."""
