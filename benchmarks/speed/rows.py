"""The jobs, and the rows of the table that compare them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

from . import ours, revbayes, tess
from .run import Figures, Run

PEERS: dict[str, Callable[[Run], Figures]] = {
    "TESS, constant": tess.constant,
    "RevBayes, 10 epochs": partial(
        revbayes.horseshoe, source="primates", epochs=10, generations=17_000
    ),
    "RevBayes, 100 epochs": partial(
        revbayes.horseshoe, source="primates", epochs=100, generations=20_000
    ),
    # It starts at the best constant rates, which are far from the priors' medians.
    "RevBayes, crocodylomorphs": partial(
        revbayes.horseshoe,
        source="crocodylomorphs",
        epochs=100,
        generations=20_000,
        start=(0.39, 0.39, 0.0027),
    ),
    "TESS, CoMET": partial(tess.comet, source="conifers", iterations=35_000),
    "TESS, CoMET, 20 tips": partial(tess.comet, source="20 tips", iterations=100_000),
}

_horseshoe = partial(ours.fit, model="horseshoe")
# As for RevBayes, the warm-up is an eleventh of a chain.
_primates = partial(_horseshoe, tree="primates", draws=10_000)
_scan = partial(ours.fit, model="mass-extinctions", background="shifts")
_shifts = partial(ours.fit, model="shifts")
_by_hand = partial(ours.by_hand, draws=2000)

_BY_HAND = {"20 epochs": 1.6, "two shifts and an event": 1.6, "an unknown age": 2.5}
_answer = partial(ours.answer, tree="primates", model="horseshoe", slab=math.inf, chains=2)

JOBS = PEERS | {
    **{
        f"By hand, {model}, {kind}": partial(ours.first_draw, model=model, likelihood=kind)
        for model in _BY_HAND
        for kind in ("tree", "trivial")
    },
    **{f"By hand, {x}": partial(ours.first_draw, model=x) for x in ("1 clade", "30 clades")},
    "Answer, constant": partial(ours.answer, tree="conifers", chains=4, draws=500),
    "Answer, 10 epochs": partial(_answer, epochs=10, draws=1500),
    "Answer, 100 epochs": partial(_answer, epochs=100, draws=2000),
    "Answer, crocodylomorphs": partial(_answer, tree="crocodylomorphs", epochs=100, draws=2000),
    "Constant": partial(ours.fit, tree="conifers", chains=4),
    "10 epochs": partial(_primates, epochs=10, slab=math.inf),
    "100 epochs": partial(_primates, epochs=100, slab=math.inf),
    "Scan": partial(_scan, tree="conifers", draws=1000),
    "Scan, 20 tips": partial(_scan, tree="20 tips", draws=5000),
    "Shift, `fit`": partial(_shifts, tree="500 tips"),
    "Shift, by hand": partial(_by_hand, tree="500 tips"),
    "Shift, NUTS and Slice": partial(_by_hand, tree="500 tips", slice_step=True, draws=6000),
    "Shift, fishes, `fit`": partial(_shifts, tree="fishes"),
    "Shift, fishes, by hand": partial(_by_hand, tree="fishes"),
    "Horseshoe, fishes": partial(_horseshoe, tree="fishes", draws=1000),
    "Horseshoe, plants": partial(_horseshoe, tree="plants", draws=1000),
    "Horseshoe, enlarged fishes": partial(_horseshoe, tree="enlarged fishes", draws=1000),
    "Gradients": ours.gradients,
    "1,000,000 tips": ours.huge_fit,
    "1,000,000 tips, 011ddfd": partial(ours.huge_fit, release=ours.FIRST_RELEASE),
    "`birthdeath fit`": ours.command_line,
    "Imports": ours.imports,
}

_WITH_EVENTS = "Shift, `fit`", "Shift, fishes, `fit`", "Scan", "Scan, 20 tips"
JOBS |= {f"{job}, 011ddfd": partial(JOBS[job], release=ours.FIRST_RELEASE) for job in _WITH_EVENTS}

# Effective draws per second on a two-core AMD EPYC virtual machine, for where a peer is missing.
# CoMET's is 11 effective draws in ten minutes by the clock on shared cores, so it is too low.
BASELINES = {
    "TESS, constant": 440,
    "RevBayes, 10 epochs": 7.4,
    "RevBayes, 100 epochs": 0.41,
    "TESS, CoMET": 11 / 600,
}

EFFICIENCY = "ESS/s"


@dataclass(frozen=True)
class Row:
    """The ratio of a figure of `job` to that of `other`.

    A ratio of efficiencies must reach the target, and any other must stay within it. With `sooner`,
    the ratio is that of the other's time to this one's, and must reach any target.
    """

    title: str
    job: str
    other: str
    target: float | None
    unit: str = EFFICIENCY
    figure: Callable[[Figures], float] = lambda job: job["size"] / job["sampling"]
    other_figure: Callable[[Figures], float] | None = None
    sooner: bool = False

    @property
    def jobs(self) -> list[str]:
        return [self.job, self.other]

    @property
    def compares_draws(self) -> bool:
        return self.unit == EFFICIENCY


def _time_to(size: int, job: Figures, process: str = "process") -> float:
    """The whole process, with its sampling scaled to that ESS. Our warm-up is not scaled."""
    scaled = job["sampling"] * (1 - job.get("fixed_steps", 0) / job["steps"])
    return job[process] + scaled * (size / job["size"] - 1)


def _answer_row(
    title: str, job: str, peer: str, size: int, target: float | None, cache: str
) -> Row:
    own = partial(_time_to, size, process="cold" if cache == "cold" else "process")
    title = f"{title}: whole process to an ESS of {size:,}, {cache} cache"
    return Row(title, f"Answer, {job}", peer, target, "s", own, partial(_time_to, size), True)


def _first_draw_rows(title: str, job: str, other: str, target: float) -> list[Row]:
    return [
        Row(f"{title}: first draw {when}", job, other, target, "s", itemgetter(key))
        for key, when in (("edit", "after editing a prior"), ("cold", "from an empty cache"))
    ]


def _horseshoe_rows(epochs: int, sooner: float, efficient: float) -> list[Row]:
    title, job = f"Primates, horseshoe, {epochs} epochs", f"{epochs} epochs"
    peer = f"RevBayes, {job}"
    return [
        _answer_row(title, job, peer, 400, None, "cold"),
        _answer_row(title, job, peer, 400, sooner, "warm"),
        Row(title, job, peer, efficient),
    ]


_WAYS = "`fit`", "by hand"

# The rows about the time to an answer.
WAITS = {
    "answer": [
        _answer_row("Conifers, constant rates", "constant", "TESS, constant", 1000, None, cache)
        for cache in ("cold", "warm")
    ],
    "command": [
        Row(f"`birthdeath fit` against imports: {run}", "`birthdeath fit`", "Imports", *rest)
        for run, *rest in (
            ("first run", None, "s", itemgetter("cold"), itemgetter("process")),
            ("second run, another tree", 2, "s", itemgetter("process")),
        )
    ],
    "by-hand": [
        row
        for model, target in _BY_HAND.items()
        for row in _first_draw_rows(
            f"By hand, {model}, against a trivial likelihood",
            f"By hand, {model}, tree",
            f"By hand, {model}, trivial",
            target,
        )
    ],
    "clades": _first_draw_rows("30 clades against 1", "By hand, 30 clades", "By hand, 1 clade", 3),
    "horseshoe-10": _horseshoe_rows(10, 5, 15),
    "horseshoe-100": _horseshoe_rows(100, 30, 150),
    "fossils": [
        _answer_row(
            "Crocodylomorphs, horseshoe, 100 epochs",
            "crocodylomorphs",
            "RevBayes, crocodylomorphs",
            400,
            target,
            cache,
        )
        for target, cache in ((None, "cold"), (30, "warm"))
    ],
    "million": [
        Row(
            f"1,000,000 tips against 011ddfd: {what}",
            "1,000,000 tips",
            "1,000,000 tips, 011ddfd",
            1,
            unit,
            itemgetter(key),
        )
        for what, unit, key in (("whole fit", "s", "process"), ("memory", "MB", "megabytes"))
    ],
}

ROWS = WAITS | {
    "constant": [Row("Conifers, constant rates", "Constant", "TESS, constant", 20)],
    "scan": [Row("Conifers, mass-extinction scan", "Scan", "TESS, CoMET", 50)],
    "small-scan": [Row("The same scan, 20 tips", "Scan, 20 tips", "TESS, CoMET, 20 tips", 50)],
    "shift": [
        Row(f"One unknown shift age, 500 tips, {way}", f"Shift, {way}", "Shift, NUTS and Slice", 10)
        for way in _WAYS
    ],
    "release": [
        Row(
            "Shift, by hand, against `fit` of 011ddfd",
            "Shift, by hand",
            "Shift, `fit`, 011ddfd",
            0.33,
        ),
        *(Row(f"{job}, against 011ddfd", job, f"{job}, 011ddfd", 0.5) for job in _WITH_EVENTS),
    ],
    "plants": [
        Row(
            f"Horseshoe, 74,531 {tips} against 11,638 fishes",
            f"Horseshoe, {tips}",
            "Horseshoe, fishes",
            3,
            "s",
            lambda job: job["fit"],
        )
        for tips in ("plants", "enlarged fishes")
    ],
    "gradient": [
        Row(
            "Gradient, 1,000,000 against 1,000 tips",
            "Gradients",
            "Gradients",
            1.5,
            "µs",
            lambda job: job["microseconds"][1],
            lambda job: job["microseconds"][0],
        ),
    ],
    "large-shift": [
        Row(
            f"Unknown shift age, 11,638 against 500 tips, {way}",
            f"Shift, fishes, {way}",
            f"Shift, {way}",
            5,
            "ms a draw",
            lambda job: 1e3 * job["sampling"] / job["chains"] / job["steps"],
        )
        for way in _WAYS
    ],
}
