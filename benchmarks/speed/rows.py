"""The jobs, and the rows of the table that compare them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from . import ours, revbayes, tess
from .run import Figures, Run

PEERS: dict[str, Callable[[Run], Figures]] = {
    "TESS, constant": tess.constant,
    "RevBayes, 10 epochs": partial(revbayes.horseshoe, epochs=10, generations=17_000),
    "RevBayes, 100 epochs": partial(revbayes.horseshoe, epochs=100, generations=20_000),
    "TESS, CoMET": partial(tess.comet, source="conifers", iterations=35_000),
    "TESS, CoMET, 20 tips": partial(tess.comet, source="20 tips", iterations=100_000),
}

_horseshoe = partial(ours.fit, model="horseshoe")
# As for RevBayes, the warm-up is an eleventh of a chain.
_primates = partial(_horseshoe, tree="primates", draws=10_000)
_scan = partial(ours.fit, model="mass-extinctions", background="shifts")
_shifts = partial(ours.fit, model="shifts")
_by_hand = partial(ours.by_hand, draws=2000)

JOBS = PEERS | {
    "Constant": partial(ours.fit, tree="conifers", chains=4),
    "10 epochs": partial(_primates, epochs=10, slab=math.inf),
    "10 epochs, default slab": partial(_primates, epochs=10),
    "100 epochs": partial(_primates, epochs=100, slab=math.inf),
    "100 epochs, default slab": partial(_primates, epochs=100),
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
    "`birthdeath fit`": ours.command_line,
    "One normal variable": ours.one_normal,
}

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
    """The ratio of a figure of `job` to that of `other`, or the figure itself without `other`.

    A ratio of efficiencies must reach the target, and any other must stay within it.
    """

    title: str
    job: str
    other: str | None
    target: float
    unit: str = EFFICIENCY
    figure: Callable[[Figures], float] = lambda job: job["size"] / job["sampling"]
    other_figure: Callable[[Figures], float] | None = None
    same_model: bool = True

    @property
    def jobs(self) -> list[str]:
        return [self.job] if self.other is None else [self.job, self.other]

    @property
    def compares_draws(self) -> bool:
        return self.unit == EFFICIENCY and self.same_model


def _horseshoe_rows(epochs: int, target: float) -> list[Row]:
    title, job = f"Primates, horseshoe, {epochs} epochs", f"{epochs} epochs"
    peer = f"RevBayes, {job}"
    return [
        Row(f"{title}, `slab=inf`", job, peer, target),
        Row(f"{title}, default slab", f"{job}, default slab", peer, target, same_model=False),
    ]


_WAYS = "`fit`", "by hand"

ROWS = {
    "constant": [Row("Conifers, constant rates", "Constant", "TESS, constant", 20)],
    "horseshoe-10": _horseshoe_rows(10, 10),
    "horseshoe-100": _horseshoe_rows(100, 100),
    "scan": [Row("Conifers, mass-extinction scan", "Scan", "TESS, CoMET", 50)],
    "small-scan": [Row("The same scan, 20 tips", "Scan, 20 tips", "TESS, CoMET, 20 tips", 50)],
    "shift": [
        Row(f"One unknown shift age, 500 tips, {way}", f"Shift, {way}", "Shift, NUTS and Slice", 10)
        for way in _WAYS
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
    "million": [
        Row(
            "Gradient, 1,000,000 against 1,000 tips",
            "Gradients",
            "Gradients",
            1.5,
            "µs",
            lambda job: job["microseconds"][1],
            lambda job: job["microseconds"][0],
        ),
        Row(
            "Whole fit, 1,000,000 tips",
            "1,000,000 tips",
            None,
            1500,
            "MB",
            lambda x: x["megabytes"],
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
    "command": [
        Row(
            f"`birthdeath fit` against one normal variable, {cache} cache",
            "`birthdeath fit`",
            "One normal variable",
            2,
            "s",
            lambda job, key=key: job[key],
        )
        for cache, key in (("cold", "process"), ("warm", "warm"))
    ],
}
