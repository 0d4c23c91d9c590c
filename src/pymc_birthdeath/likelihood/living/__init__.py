"""Dated trees of living species."""
