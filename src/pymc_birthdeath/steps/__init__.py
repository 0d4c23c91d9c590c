"""The step method for the ages of abrupt events. Importing this offers it to `pm.sample`."""

import pymc as pm

from .event_age import EventAgeStep

if EventAgeStep not in pm.STEP_METHODS:
    pm.STEP_METHODS.append(EventAgeStep)
