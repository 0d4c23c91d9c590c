"""The report of one model: the figures, tables and findings of each of its sections."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import ks_2samp

from .. import plots
from ..analysis.convergence import by_variable, scalar_draws, shown_as
from ..analysis.draws import posterior_of
from ..analysis.identifiability import check_identifiability, congruent_histories, pulled_rates
from ..analysis.predictive import LEVEL, meaning_of, predictive_check
from ..fitting.groups import prior_sensitivity
from ..fitting.record import FitRecord
from ..plots.checks import compare_draws
from ..plots.events import NoEventsError
from ..plots.phylogeny import MOST_LABELS
from . import page
from .citations import citations
from .methods import methods_of

# These keep the page to a few seconds.
_PREDICTED_TREES, _PULLED_DRAWS, _CONGRUENT_DRAWS = 500, 400, 200
_DIVERSITY_DRAWS = 500

# A longer vector has figures only for its first and last elements.
_LONGEST_IN_FIGURES, _MOST_FIGURES = 4, 60
_MOST_ANCESTORS = 8

# The tree has added little where a 95% credible interval holds this much of the prior, and the two
# distribution functions are nowhere further apart than this.
_MOSTLY_PRIOR, _LARGEST_SHIFT = 0.7, 0.3
_PRIOR_TAIL = 0.01

# Kallioinen et al. (2024) count a sensitivity to power-scaling from this value.
_SENSITIVE = 0.05


def render_report(fit: FitRecord) -> str:
    """The page. It is the same each time for the same fit."""
    description, lengths = fit.description, {k: len(x) for k, x in by_variable(fit.summary).items()}
    works = citations(
        fields=description.has_fields,
        scans=bool(fit.scans),
        of_data=[x for tree in description.trees for x in tree.likelihood.words.citations],
        chart=fit.time_scale is not None,
    )
    return page.render(
        "report.html",
        fit,
        {
            "trees": each_tree,
            "cautions": cautions,
            "scans": scans,
            "priors": prior_against_posterior,
            "sensitivity": sensitivity,
            "methods": lambda fit: {"text": methods_of(fit, works)},
        },
        **page.words_for(description.name),
        table=fit.summary.loc[page.shown_labels(fit.summary, page.LONGEST_IN_TABLE)],
        shortened={name: n for name, n in lengths.items() if n > page.LONGEST_IN_TABLE},
        verdict=replace(fit.convergence, cautions=_apart_from_shape(fit)),
        notes=fit.provenance.notes,
        versions=fit.provenance.versions,
        citations=works,
    )


def _apart_from_shape(fit: FitRecord) -> tuple[str, ...]:
    """The verdict's cautions without the last ones, of unequal rates, which are shown apart."""
    failed = [x for x in fit.equal_rates.values() if not (isinstance(x, str) or x.ok)]
    return fit.convergence.cautions[: max(len(fit.convergence.cautions) - len(failed), 0)]


def each_tree(fit: FitRecord) -> dict[str, Any]:
    return {
        "all": [
            {"facts": facts}
            | {
                name: page.attempt(partial(x, name=facts.name), fit)
                for name, x in _OF_A_TREE.items()
                if x is not congruence or facts.likelihood.has_congruent_histories
            }
            for facts in fit.description.trees
        ]
    }


def cautions(fit: FitRecord) -> dict[str, Any]:
    return {"all": fit.cautions}


def scans(fit: FitRecord) -> dict[str, Any]:
    return {"all": [page.scan(support, page.HALF, fit.time_unit) for support in fit.scans.values()]}


def rates(fit: FitRecord, name: str) -> dict[str, Any]:
    table = fit.rates[fit.rates["tree"] == name] if "tree" in fit.rates else fit.rates
    is_apart = "fossilization" in set(table["rate"])  # It is often too low for the others' axis.
    both = ["speciation", "extinction"] if is_apart else None
    plot = partial(plots.rates, table, time_unit=fit.time_unit)
    if "clade" in table and table["clade"].notna().any():
        by_part = {
            x: page.image(partial(plot, rate=x), top=0.65) for x in ("speciation", "extinction")
        }
        return {
            "by_part": by_part,
            "tree": page.image(
                partial(plots.tree_rates, fit, var_name=name), _size_for(fit.of(name).tree().n_tips)
            ),
        }
    return {
        "rates": page.image(partial(plot, rate=both)),
        "fossilization": is_apart and page.image(partial(plot, rate="fossilization")),
        "net": page.image(partial(plot, rate="net_diversification")),
    }


def events(fit: FitRecord, name: str) -> dict[str, Any]:
    images = {}
    names = {part: drawn.terms[0].name for part, drawn in fit.of(name).parts.items()}
    for part, full in (names or {"": name}).items():
        with suppress(NoEventsError):
            plot = partial(plots.event_ages, fit, var_name=full)
            images[part] = page.image(plot, page.WHOLE)
    return {"ages": images}


def equal_rates(fit: FitRecord, name: str) -> dict[str, Any]:
    check, drawn = fit.equal_rates[name], fit.of(name)
    found: dict[str, Any] = {"untested": isinstance(check, str), "check": check, "image": None}
    if not (isinstance(check, str) or check.ok):
        tree = fit.datings[name][0] if name in fit.datings else drawn.tree()
        plot = partial(plots.tree, tree, clade=check.tips, time_unit=fit.time_unit)
        with suppress(ValueError):  # It is too large to draw, or its tips have no names.
            found["image"] = page.image(plot, _size_for(tree.n_tips))
    if drawn.parts:
        sizes = drawn.likelihood.parts_of(drawn.tree()).n_tips
        found["parts"] = [
            (name, size, np.median(x.origin_ages), np.median(x.values([x.process.sampling], [0])))
            for (name, x), size in zip(drawn.thinned(200).parts.items(), sizes, strict=True)
        ]
    return found


def _size_for(n_tips: int) -> tuple[float, float]:
    """Leave room for the names of the tips, while they are few enough to be written."""
    width, height = page.WHOLE
    return width, max(height, 1.2 + 0.11 * n_tips * (n_tips <= MOST_LABELS))


def dating(fit: FitRecord, name: str) -> dict[str, Any]:
    if (table := fit.node_ages.get(name)) is None:
        return {"image": None}
    height = np.clip(1.2 + 0.09 * (table["kind"] != "branching").sum(), page.WHOLE[1], 18)
    plot = partial(plots.node_ages, table, time_unit=fit.time_unit)
    ancestors = table[table["ancestor"] > 0].sort_values("ancestor", ascending=False, kind="stable")
    return {
        "image": page.image(plot, (page.WHOLE[0], height)),
        "root": table.iloc[0],
        "expected": table["ancestor"].sum(),
        "ancestors": ancestors.head(_MOST_ANCESTORS),
    }


def diversity(fit: FitRecord, name: str) -> dict[str, Any]:
    plot = partial(plots.diversity, fit, n_draws=_DIVERSITY_DRAWS, var_name=name)
    return {"image": page.image(plot, page.WHOLE)}


def predictive(fit: FitRecord, name: str) -> dict[str, Any]:
    rng = _generator(fit, 0)
    [facts] = (x for x in fit.description.trees if x.name == name)
    number = facts.likelihood.n_to_predict(facts.n_tips, _PREDICTED_TREES)
    check = predictive_check(fit, var_name=name, n_draws=number, random_seed=rng)
    return {
        "check": check,
        "n_trees": number,
        "level": LEVEL,
        "meanings": {name: meaning_of(name) for name in check.table.index},
        "lineages": page.image(partial(plots.lineages, check), page.WHOLE),
        "fossils": "fossils" in check.table.index
        and page.image(partial(plots.fossils, check), page.WHOLE),
        "histograms": {x: page.image(partial(plots.predictive, check, x)) for x in check.predicted},
    }


def prior_against_posterior(fit: FitRecord) -> dict[str, Any]:
    if (prior := fit.prior(_generator(fit, 1))) is None:
        return {"rows": [], "unlearned": [], "conflicts": []}
    names = list(fit.description.parameters)
    posterior = posterior_of(fit.idata)
    shown = shown_as(posterior, names)
    before, after = ({shown[k]: x for k, x in scalar_draws(y, names)} for y in (prior, posterior))
    labels = page.shown_labels(fit.summary, _LONGEST_IN_FIGURES)[:_MOST_FIGURES]
    rows = [
        {
            "label": label,
            "image": page.image(
                partial(compare_draws, before[label], after[label], label, source=fit), page.THIRD
            ),
            **_reading(before[label], after[label]),
        }
        for label in labels
    ]
    return {
        "rows": rows,
        "unlearned": [row["label"] for row in rows if row["unlearned"]],
        "conflicts": [row["label"] for row in rows if row["conflict"]],
    }


def sensitivity(fit: FitRecord) -> dict[str, Any]:
    table = prior_sensitivity(fit, page.shown_labels(fit.summary, page.LONGEST_IN_TABLE))
    if table is None:
        return {"table": None, "sensitive": []}
    to_prior, to_likelihood = (table[part] >= _SENSITIVE for part in ("prior", "likelihood"))
    readings = ["Prior and tree may conflict", "The prior is strong, or the tree weak"]
    table["reading"] = np.select([to_prior & to_likelihood, to_prior], readings, "")
    return {"table": table, "sensitive": list(table.index[to_prior]), "limit": _SENSITIVE}


def imitation(fit: FitRecord, name: str) -> dict[str, Any]:
    check = check_identifiability(fit, var_name=name)
    verdicts = str(check).splitlines()[: len(check.events)]
    return {"ok": check.ok, "verdicts": verdicts, "with_fossils": check.with_fossils}


def congruence(fit: FitRecord, name: str) -> dict[str, Any]:
    histories = congruent_histories(fit, var_name=name, n_draws=_CONGRUENT_DRAWS)
    pulled = pulled_rates(fit, var_name=name, n_draws=_PULLED_DRAWS)
    return {
        "n_draws": _CONGRUENT_DRAWS,
        "speciation": page.image(partial(plots.histories, histories, "speciation"), top=0.65),
        "extinction": page.image(partial(plots.histories, histories, "extinction"), top=0.65),
        "pulled_speciation": page.image(partial(plots.rates, pulled, rate="pulled_speciation")),
        "pulled_net": page.image(partial(plots.rates, pulled, rate="pulled_diversification")),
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


def _generator(fit: FitRecord, stream: int) -> np.random.Generator:
    return np.random.default_rng([fit.run.random_seed, stream])


_OF_A_TREE: dict[str, Callable[..., dict[str, Any]]] = {
    "rates": rates,
    "events": events,
    "dating": dating,
    "equal_rates": equal_rates,
    "diversity": diversity,
    "predictive": predictive,
    "imitation": imitation,
    "congruence": congruence,
}
