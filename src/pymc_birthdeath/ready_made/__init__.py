"""The ready-made models, and fitting one of them to one tree. `entries` lists them."""
