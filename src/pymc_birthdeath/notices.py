"""Silencing what our dependencies say about themselves, which no user of `fit` can act on."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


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
