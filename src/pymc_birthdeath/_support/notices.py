"""Warnings: about convergence, keeping those about input, and silencing those of dependencies."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..trees import TreeWarning


class ConvergenceWarning(UserWarning):
    """A fit's chains may not represent the posterior.

    Examples
    --------
    To make such a fit an error:

    >>> import warnings
    >>> warnings.simplefilter("error", bd.ConvergenceWarning)
    """


class FailedTreesWarning(TreeWarning):
    """Some of a run's trees could not be fitted, and are left out of its result."""


@contextmanager
def without_noise() -> Iterator[None]:
    """Hide PyMC's running commentary, and notices about BLAS and about ArviZ's next version."""
    logger = logging.getLogger("pymc")
    level = logger.level
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        # A sampler tries extreme values while it tunes, and rejects those that overflow.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"pymc\.|pytensor\.")
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)


@contextmanager
def without_input_warnings() -> Iterator[None]:
    """`without_noise`, for a model that is built again after its TreeWarnings have been given."""
    with without_noise():
        warnings.simplefilter("ignore", TreeWarning)
        yield


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Give the block's warnings afterwards, to the function's caller, and list the TreeWarnings."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught, without_noise():
        warnings.simplefilter("always", TreeWarning)
        yield notes
    notes += [str(warning.message) for warning in caught if warning.category is TreeWarning]
    for warning in caught:
        warnings.warn(warning.message, stacklevel=4)
