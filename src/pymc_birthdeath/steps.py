"""The step methods for abrupt events, for users who pass `step=` to `pm.sample` themselves."""

from .sampling.step import EventAgeStep, ScanStep

__all__ = ["EventAgeStep", "ScanStep"]
