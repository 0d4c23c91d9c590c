"""The figures, tables and findings of each section of the report, for the template."""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.stats import ks_2samp

from .. import plots
from ..analysis.convergence import scalar_draws
from ..analysis.draws import posterior_of, prior_of
from ..analysis.identifiability import check_identifiability, congruent_histories, pulled_rates
from ..analysis.predictive import LEVEL, MEANINGS, predictive_check
from ..plots.checks import compare_draws
from ..plots.events import NoEventsError
from ..results import Fit

# These keep the page to a few seconds.
_PREDICTED_TREES, _PRIOR_DRAWS, _PULLED_DRAWS, _CONGRUENT_DRAWS = 500, 2000, 400, 200

# A longer vector is shown by its first and last elements.
_LONGEST_IN_TABLE, _LONGEST_IN_FIGURES = 8, 4
_MOST_BINS = 8

# The tree has added little where a 95% credible interval holds this much of the prior, and the two
# distribution functions are nowhere further apart than this.
_MOSTLY_PRIOR, _LARGEST_SHIFT = 0.7, 0.3
_PRIOR_TAIL = 0.01

_WHOLE, _HALF, _THIRD = (6.4, 3.1), (4.6, 3.1), (3.1, 2.0)


def estimates(fit: Fit) -> dict[str, Any]:
    """The summary's rows, and the lengths of the vectors that it shows only in part."""
    labels, lengths = [], {}
    for name, elements in _elements(fit).items():
        labels += _shortened(elements, _LONGEST_IN_TABLE)
        if len(elements) > _LONGEST_IN_TABLE:
            lengths[name] = len(elements)
    return {"table": fit.summary().loc[labels], "shortened": lengths}


def rates(fit: Fit) -> dict[str, Any]:
    table = fit.rates()
    return {
        "rates": _image(partial(plots.rates, table)),
        "net": _image(partial(plots.rates, table, rate="net_diversification")),
    }


def events(fit: Fit) -> dict[str, Any]:
    scans = [
        {
            "name": name.replace("_", " "),
            "finding": str(support).replace(name, name.replace("_", " ").capitalize() + "s", 1),
            "image": _image(partial(plots.event_support, support)),
            "bins": support.bins.query("two_log_bf > 2")
            .nlargest(_MOST_BINS, "two_log_bf")
            .sort_index(),
            "n_supported": int((support.bins["two_log_bf"] > 2).sum()),
            "number": support.number.query("probability >= 0.005 or prior_probability >= 0.05"),
        }
        for name, support in fit._scans.items()
    ]
    try:
        ages = _image(partial(plots.event_ages, fit), _WHOLE)
    except NoEventsError:
        ages = None
    return {"scans": scans, "ages": ages}


def predictive(fit: Fit) -> dict[str, Any]:
    check = predictive_check(fit, n_draws=_PREDICTED_TREES, random_seed=_generator(fit, 0))
    return {
        "check": check,
        "n_trees": _PREDICTED_TREES,
        "level": LEVEL,
        "meanings": MEANINGS,
        "lineages": _image(partial(plots.lineages, check), _WHOLE),
        "histograms": {
            name: _image(partial(plots.predictive, check, name)) for name in check.predicted
        },
    }


def prior_against_posterior(fit: Fit) -> dict[str, Any]:
    names = list(fit._ready.parameters)
    after = dict(scalar_draws(posterior_of(fit.idata), names))
    prior = prior_of(fit.idata, fit.model, names, _PRIOR_DRAWS, _generator(fit, 1))
    before = dict(scalar_draws(prior, names))
    labels = [x for each in _elements(fit).values() for x in _shortened(each, _LONGEST_IN_FIGURES)]
    rows = [
        {
            "label": label,
            "image": _image(partial(compare_draws, before[label], after[label], label), _THIRD),
            **_reading(before[label], after[label]),
        }
        for label in labels
    ]
    return {
        "rows": rows,
        "unlearned": [row["label"] for row in rows if row["unlearned"]],
        "conflicts": [row["label"] for row in rows if row["conflict"]],
    }


def imitation(fit: Fit) -> dict[str, Any]:
    check = check_identifiability(fit)
    return {"ok": check.ok, "verdicts": [] if check.events.empty else str(check).splitlines()}


def congruence(fit: Fit) -> dict[str, Any]:
    histories = congruent_histories(fit, n_draws=_CONGRUENT_DRAWS)
    pulled = pulled_rates(fit, n_draws=_PULLED_DRAWS)
    return {
        "n_draws": _CONGRUENT_DRAWS,
        "speciation": _image(partial(plots.histories, histories, "speciation"), top=0.65),
        "extinction": _image(partial(plots.histories, histories, "extinction"), top=0.65),
        "pulled_speciation": _image(partial(plots.rates, pulled, rate="pulled_speciation")),
        "pulled_net": _image(partial(plots.rates, pulled, rate="pulled_diversification")),
    }


def _reading(prior: NDArray, posterior: NDArray) -> dict[str, Any]:
    lower, median, upper = np.quantile(posterior, [0.025, 0.5, 0.975])
    share = float(((prior >= lower) & (prior <= upper)).mean())
    shift = ks_2samp(prior.ravel(), posterior.ravel(), method="asymp").statistic
    return {
        "share": share,
        "unlearned": share >= _MOSTLY_PRIOR and shift <= _LARGEST_SHIFT,
        "conflict": min((prior <= median).mean(), (prior >= median).mean()) < _PRIOR_TAIL,
    }


def _elements(fit: Fit) -> dict[str, list[str]]:
    posterior = posterior_of(fit.idata)
    return {
        name: [label for label, _ in scalar_draws(posterior, [name])]
        for name in fit._ready.parameters
    }


def _shortened(labels: list[str], longest: int) -> list[str]:
    return labels if len(labels) <= longest else [labels[0], labels[-1]]


def _generator(fit: Fit, stream: int) -> np.random.Generator:
    return np.random.default_rng([fit._ready.settings.random_seed, stream])


def _image(plot: Callable[..., Any], size: tuple[float, float] = _HALF, top: float = 0.3) -> str:
    """One plot as a data URL. The page puts them side by side or, on a phone, one below another.

    The margins are fixed, in inches, since a layout engine would draw everything twice.
    """
    figure = Figure(figsize=size)
    ax = plot(ax=figure.add_subplot())
    (width, height), left = size, 0.95 if ax.get_ylabel() else 0.2
    figure.subplots_adjust(left / width, 0.52 / height, 1 - 0.2 / width, 1 - top / height)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")
