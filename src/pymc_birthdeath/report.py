"""One self-contained HTML page about a fit."""

import base64
import io
import math

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from .analysis.convergence import scalar_draws
from .analysis.draws import posterior_of
from .analysis.result import Fit
from .choices import MODELS
from .plots import plot_lineages, plot_posterior, plot_rates
from .process.parameters import known_value
from .process.sampling import CladeSampling, DiversifiedSampling

_CONDITIONS = {
    "survival": "every founding lineage has sampled descendants",
    "tips": "the number of species",
    "none": "nothing",
}
_PANELS_PER_ROW = 3


def render_report(fit: Fit) -> str:
    """The page, with its figures embedded."""
    environment = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["number"] = lambda x, style=".4g": (
        "n/a" if math.isnan(x) else format(x, style)
    )
    settings = fit._ready.settings
    return environment.get_template("report.html").render(
        fit=fit,
        settings=settings,
        provenance=fit._provenance,
        parameters=fit._ready.parameters,
        origin_age=fit._ready.origin_age,
        description=MODELS[settings.model],
        condition=_CONDITIONS[settings.condition],
        sampling=_sampling(fit),
        summary=fit.summary(),
        through_time=_embedded(_through_time(fit)),
        posteriors=_embedded(_posteriors(fit)),
    )


def _sampling(fit: Fit) -> str:
    sampling = fit._ready.settings.sampling
    if isinstance(sampling, DiversifiedSampling):
        return f"the oldest splits among {known_value(sampling.n_species):,.0f} species"
    if isinstance(sampling, CladeSampling):
        return f"{known_value(sampling.missing.sum()):,.0f} species are missing from named clades"
    if sampling == 1:
        return "every living species is in the tree"
    return f"each living species is in the tree with probability {sampling:.4g}"


def _through_time(fit: Fit) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_lineages(fit.tree, fit._ready.origin_age, left)
    plot_rates(fit.rates(), right)
    return figure


def _posteriors(fit: Fit) -> Figure:
    parameters = list(scalar_draws(posterior_of(fit.idata), list(fit._ready.parameters)))
    rows = math.ceil(len(parameters) / _PANELS_PER_ROW)
    figure = Figure(figsize=(9, 2.1 * rows), layout="constrained")
    for place, (label, draws) in enumerate(parameters, start=1):
        ax = figure.add_subplot(rows, _PANELS_PER_ROW, place)
        plot_posterior(draws, label, ax, is_age="_age" in label)
    return figure


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")
