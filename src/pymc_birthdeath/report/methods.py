"""The paragraph for a paper's methods, made from the record of what was run."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..analysis.convergence import Convergence
from ..analysis.process_draws import ProcessDraws
from ..fitting.description import FOLLOWS, OWN, TreeFacts
from ..fitting.record import FitRecord
from ..many.result import PooledRecord
from ..trees.errors import plural
from . import page
from .citations import Citation

_GIVEN = {
    "survival": "was conditioned on survival",
    "sampled": "was conditioned on leaving a sample",
    "living": "was conditioned on leaving a living sample",
    "tips": "was conditioned on the number of tips",
    "none": "was not conditioned on survival",
}


def methods_of(fit: FitRecord, citations: list[Citation]) -> str:
    """Describe a fit of one model."""
    description, run = fit.description, fit.run
    samplers = ["parallel tempering"] * fit.by_tempering
    samplers += [f"NUTS with a target acceptance of {run.target_accept}"] * fit.could_diverge
    sentences = [
        *_model(description.samples, description.name, fit.provenance.versions, citations),
        *(_tree(fit, x) for x in description.trees),
        *(fit.time_scale.named_in_words if fit.time_scale else ()),
        _priors(description.parameters | description.others, "The priors were"),
        f"We ran {_length(vars(run))}, by {' and '.join(samplers)}, from seed {run.random_seed}.",
        *fit.provenance.reasons_for_repeats,
        _verdict(fit.convergence, fit.convergence.ok and fit.accuracy.ok),
    ]
    return " ".join(sentences)


def pooled_methods_of(pooled: PooledRecord, citations: list[Citation]) -> str:
    """Describe a run on many trees."""
    settings, first, indices = pooled.settings, pooled.first, pooled.folder.plan.indices
    left_out = len(pooled.trees) - len(pooled.fitted)
    priors = {name: (x["meaning"], x["prior"]) for name, x in first["parameters"].items()}
    fixed = {k: ("", f"fixed at {x}") for k, x in (settings.get("priors") or {}).items()}
    step = indices[1] - indices[0] if len(indices) > 1 else 1
    data = f"each of {plural(len(pooled.fitted), 'tree')}"
    sentences = [
        *_model(data, settings["model"], first["versions"], citations),
        f"The trees were those from index {indices[0]} to {indices[-1]} of their source"
        + f", in steps of {step}" * (step > 1)
        + f", less {left_out:,} without a result" * bool(left_out)
        + ".",
        f"The process started at the {settings['start']}, and {_GIVEN[settings['condition']]}.",
        _sampling(settings["sampling"]),
        _priors(
            priors | {k: x for k, x in fixed.items() if k not in priors},
            f"Priors may scale with a tree's size and age. For tree {first['index']} they were",
        ),
        f"For each tree we ran {_length(settings)}, with seeds derived from "
        f"{settings['random_seed']}, and we mixed the posteriors with equal weights.",
        _verdict(pooled.convergence, pooled.convergence.ok),
    ]
    return " ".join(sentences)


def _model(
    data: str, name: str, versions: Mapping[str, str], citations: Iterable[Citation]
) -> Iterator[str]:
    works = "; ".join(x.in_brief for x in citations if x.is_of_model)
    ours, pymc = (f" {versions.get(x, '')}".rstrip() for x in ("pymc-birthdeath", "pymc"))
    yield (
        f"We fitted a birth-death model ({works}) to {data}, with pymc-birthdeath{ours} and "
        f"PyMC{pymc} (Abril-Pla et al. 2023)."
    )
    if name != OWN:
        description = page.words_for(name)["description"]
        yield f'Its form was "{name}": {description[0].lower()}{description[1:]}'


def _tree(fit: FitRecord, facts: TreeFacts) -> str:
    named, scale, drawn = len(fit.description.trees) > 1, fit.time_scale, fit.of(facts.name)
    age = "at an age that was estimated"
    if facts.origin_age is not None:
        unit = f", in units of {scale.unit_in_words}" if scale else ""
        unit = f" {scale.unit}" if scale and isinstance(scale.unit, str) else unit
        age = f"{facts.likelihood.words.origin_is} {facts.origin_age:.6g}{unit}"
    process = f"The process of {facts.name}" if named else "The process"
    words = f"{process} started at the {facts.start}, {age}, and {_GIVEN[facts.condition]}."
    if facts.likelihood.is_undated:
        words += " The ages of the nodes and fossils were integrated out within their ranges."
    return f"{words} {_clades(drawn) if drawn.parts else _sampling(facts.sampling)}"


def _sampling(sampling: Any) -> str:
    words = page.sampling_in_words(sampling)
    if sampling in ("by tree", "in the model"):
        return f"The sampling of living species was {words}."
    return f"We assumed that {'the tree holds ' * words.startswith('the oldest')}{words}."


def _clades(drawn: ProcessDraws) -> str:
    """Describe the parts of a tree, each of which has its own sampling."""
    sizes, listed = drawn.likelihood.parts_of(drawn.tree()).n_tips, []
    for (name, part), size in zip(drawn.parts.items(), sizes, strict=True):
        [sampling] = part.values([part.process.sampling], [0])
        age, share = (
            "estimated" if np.ptp(x) else f"{x[0]:.4g}" for x in (part.origin_ages, sampling)
        )
        listed.append(f"{name} ({plural(size, 'tip')}, origin {age}, sampling {share})")
    return f"These parts had rates of their own: {', '.join(listed)}."


def _priors(variables: Mapping[str, tuple[str, str]], opening: str) -> str:
    listed = [
        f"{name}{f' ({meaning})' * bool(meaning)}, {prior}"
        for name, (meaning, prior) in variables.items()
        if not prior.startswith(FOLLOWS)
    ]
    return f"{opening}: {'; '.join(listed)}."


def _length(run: Mapping[str, Any]) -> str:
    chains, draws = plural(run["chains"], "chain"), plural(run["draws"], "draw")
    return f"{chains} of {draws} after {plural(run['tune'], 'tuning step')}"


def _verdict(found: Convergence, is_ok: bool) -> str:
    if not is_ok:
        return "The run did not pass its checks, and these results must not be relied on."
    diverged = f" {plural(found.divergences, 'step')} diverged." * bool(found.divergences)
    return (
        f"R-hat was at most {found.r_hat:.3f}, and every effective sample size was at least "
        f"{found.effective_size // 1:,.0f}.{diverged}"
    )
