"""Bayesian inference of speciation, extinction and mass extinctions from dated phylogenies.

The public names are listed in ``__init__.pyi`` and load on first use, so that importing the
package and reading a tree do not wait for PyMC.
"""

from importlib.metadata import version

import lazy_loader

from ._support import moved as _moved  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("pymc-birthdeath")
