"""One likelihood for each kind of data. `base` has the interface, and `kinds` chooses one."""
