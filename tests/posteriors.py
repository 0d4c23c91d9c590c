"""Draws with known values, laid out as `pm.sample` would."""

import numpy as np
import xarray as xr

from pymc_birthdeath._support.compat import as_inference_data


def draws_of(group="posterior", **values):
    """One chain, from arrays whose first axis is that of the draws."""
    variables = {}
    for name, array in values.items():
        array = np.asarray(array)[None]
        variables[name] = ("chain", "draw", *(f"{name}_{i}" for i in range(array.ndim - 2))), array
    return as_inference_data(xr.DataTree.from_dict({group: xr.Dataset(variables)}))
