"""Dated trees with fossils."""
