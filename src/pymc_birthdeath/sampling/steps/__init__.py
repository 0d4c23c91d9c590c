"""The step methods for abrupt events. Importing this offers them to `pm.sample`."""

from pymc.step_methods import STEP_METHODS

from .event_age import EventAgeStep
from .scan import ScanStep

if EventAgeStep not in STEP_METHODS:
    STEP_METHODS.append(EventAgeStep)
    # Of equally competent steps PyMC takes the first, and others could move a scan's variables too.
    STEP_METHODS.insert(0, ScanStep)
