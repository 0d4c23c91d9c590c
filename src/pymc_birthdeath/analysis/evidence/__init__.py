"""The marginal likelihood of a model, by bridge sampling, and Bayes factors between models."""

from .estimate import Evidence

__all__ = ["Evidence"]
