"""The step method for the ages of abrupt events. Importing this offers it to `pm.sample`."""

from pymc.step_methods import STEP_METHODS

from .event_age import EventAgeStep

if EventAgeStep not in STEP_METHODS:
    STEP_METHODS.append(EventAgeStep)
