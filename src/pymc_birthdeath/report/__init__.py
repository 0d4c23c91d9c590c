"""One self-contained HTML page about a fit, or about a run on many trees."""
