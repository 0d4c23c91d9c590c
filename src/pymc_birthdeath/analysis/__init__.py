"""Summaries and checks of any model's draws."""

from .._support.notices import without_noise

with without_noise():
    import arviz  # noqa: F401
