"""What both reports share: the page's frame, its figures, and its words for the settings."""

import base64
import io
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
import pytensor
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from .. import plots
from ..analysis.convergence import by_variable
from ..analysis.support import EventSupport
from ..fitting.description import OWN
from ..geology.units import TimeUnit
from ..likelihood.base import UnsupportedError
from ..ready_made.entries import MODELS
from ..trees.errors import beside

Section = Callable[[Any], dict[str, Any]]

WHOLE, HALF, THIRD = (6.4, 3.1), (4.6, 3.1), (3.1, 2.0)

# A longer vector is shown in a table by its first and last elements.
LONGEST_IN_TABLE = 8

_MOST_BINS = 8
_CONDITIONS = {
    "survival": "every founding lineage has living descendants in the tree",
    "sampled": "every founding lineage has left a sample, living or fossil",
    "living": "every founding lineage has left a sample, and one at least is living",
    "tips": "the number of species",
    "none": "nothing",
}


def render(template: str, record: Any, sections: Mapping[str, Section], **names: Any) -> str:
    """A page with its figures embedded."""
    environment = Environment(
        loader=PackageLoader("pymc_birthdeath"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "number": _number,
        "condition": _CONDITIONS.get,
        "sampling": sampling_in_words,
    }
    environment.filters["beside"] = beside
    # Noting where each tensor was made is a good part of the time that a small graph takes.
    untraced = pytensor.config.change_flags(traceback__limit=0)
    with matplotlib.style.context("default"), np.errstate(all="ignore"), untraced:
        parts = {name: attempt(section, record) for name, section in sections.items()}
    page = partial(environment.get_template(template).render, fit=record, **names)
    try:
        return page(**parts)
    except Exception as error:
        return page(**dict.fromkeys(parts, _failure(error)))


def words_for(model: str) -> dict[str, str]:
    """The `title` and the `description` of a ready-made model, or of the user's own."""
    if model == OWN:
        return {"title": "Your own model", "description": "Its priors are listed below."}
    return {"title": f"The {model} model", "description": MODELS[model].description}


def attempt(section: Section, record: Any) -> dict[str, Any]:
    """A section, or why there is none: the page is saved with the draws, and must not lose them."""
    try:
        return {"error": None, **section(record)}
    except UnsupportedError as error:
        return {"error": str(error), "is_refused": True}
    except Exception as error:
        return _failure(error)


def image(plot: Callable[..., Any], size: tuple[float, float] = HALF, top: float = 0.3) -> str:
    """One plot as a data URL. The page puts them side by side or, on a phone, one below another.

    The margins are fixed, in inches, since a layout engine would draw everything twice.
    """
    figure = Figure(figsize=size)
    ax = plot(ax=figure.add_subplot())
    (width, height), left = size, 0.95 if any(x.get_ylabel() for x in figure.axes) else 0.2
    right = 0.2
    if ax.yaxis.get_ticks_position() == "right":  # Those are the names of tips.
        names = [x.get_window_extent().width / figure.dpi for x in ax.get_yticklabels()]
        right = min(right + max(names, default=0), width / 2)
    figure.subplots_adjust(left / width, 0.52 / height, 1 - right / width, 1 - top / height)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")


def scan(support: EventSupport, size: tuple[float, float], unit: TimeUnit | None) -> dict[str, Any]:
    """A scan's finding, its figure, and the strongest of its spans."""
    name, supported = support.name.replace("_", " "), support.bins.query("two_log_bf > 2")
    return {
        "name": name,
        "finding": str(support).replace(support.name, name.capitalize() + "s", 1),
        "image": image(partial(plots.event_support, support, time_unit=unit), size),
        "bins": supported.nlargest(_MOST_BINS, "two_log_bf").sort_index(),
        "n_supported": len(supported),
        "number": support.number.query("probability >= 0.005 or prior_probability >= 0.05"),
    }


def shown_labels(summary: pd.DataFrame, longest: int) -> list[str]:
    """The labels of a summary, with only the first and last elements of a longer vector."""
    variables = by_variable(summary).values()
    return [
        x for each in variables for x in (each if len(each) <= longest else [each[0], each[-1]])
    ]


def _failure(error: Exception) -> dict[str, Any]:
    return {"error": f"{type(error).__name__}: {error}"}


def _number(value: float, style: str | None = None) -> str:
    if math.isnan(value):
        return "n/a"
    return format(value, style or (",.0f" if 1000 <= abs(value) < 1e9 else ".4g"))


def sampling_in_words(sampling: Any) -> str:
    if isinstance(sampling, dict):
        number = np.sum(sampling["arguments"][-1])
        if sampling["scheme"] == "clades":
            return f"{number:,.0f} species are missing from named clades"
        return f"the oldest splits among {number:,.0f} species"
    words = {
        "by clade": "species are missing from named clades, which are found in each tree",
        "by tree": "given for each tree",
        "in the model": "as the model has it",
        0: "nobody has looked for living species",
        1: "every living species is in the tree",
    }
    chance = "each living species is in the tree with probability {:.4g}"
    return words.get(sampling) or chance.format(sampling)
