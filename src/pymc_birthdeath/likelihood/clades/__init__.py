"""A dated tree of living species whose clades have processes of their own."""
