"""Running several chains side by side, with as much work between draws as they need."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import track

from ..limits import usable_cores
from .chain import MOST_EVALUATIONS, Chain, effective_share, joined
from .sampler import Sampler
from .tempering import Draws

# If the effective sample size is below this share of the draws, the run is doubled and thinned by
# two, until a draw would cost too much. Each time, the first draws join the warm-up.
_EFFECTIVE_SHARE = 1 / 8
_DROPPED_SHARE = 0.1

# Python regains control, for the progress bar and for interrupts, after this many draws.
_DRAWS_AT_A_TIME = 20

OF_TEMPERING = "tree_log_likelihood", "trade_rate", "round_trips", "lp"
OF_AGES, OF_SCANS = ("age_jumps",), ("event_jumps", "event_swaps")
OF_NUTS = "diverging", "energy", "step_size", "tree_depth", "n_steps", "acceptance_rate"
TYPES: dict[str, type] = dict.fromkeys(
    [*OF_AGES, *OF_SCANS, "round_trips", "tree_depth", "n_steps"], int
)
TYPES["diverging"] = bool


class Sample(NamedTuple):
    """Points and statistics by chain and draw, and any doubts about the modes, in words.

    `tried` names the discrete variables of which every chain visited or ruled out every value.
    """

    points: NDArray
    statistics: dict[str, NDArray]
    doubts: list[str]
    tried: list[str]


def sample_chains(
    sampler: Sampler,
    *,
    draws: int,
    tune: int,
    chains: int,
    random_seed: int,
    cores: int | None,
    progressbar: bool,
    apart: bool = False,
) -> Sample:
    """Run independent chains, in threads. Their draws do not depend on the number of `cores`."""
    generators = np.random.default_rng(random_seed).spawn(chains)
    apart = apart or bool(sampler.prior.gaps)
    running = [
        Chain(sampler, sampler.first_point(x, apart), x, _EFFECTIVE_SHARE) for x in generators
    ]
    with ThreadPoolExecutor(min(chains, cores or usable_cores())) as pool:

        def run(method: Callable[[Chain, int], Draws], number: int, description: str) -> Draws:
            sizes: Iterable[int] = np.diff([*range(0, number, _DRAWS_AT_A_TIME), number]).tolist()
            if progressbar:
                sizes = track(sizes, description, console=Console(stderr=True))
            parts = [list(pool.map(method, running, repeat(size))) for size in sizes]
            by_chain = [joined(list(own)) for own in zip(*parts, strict=True)]
            return Draws(*map(np.array, zip(*by_chain, strict=True)))

        run(Chain.tune, tune, "Warming up")
        doubts = [words for own in pool.map(Chain.stop_tuning, running) for words in own]
        sweeps = math.ceil(np.mean([chain.plan.sweeps for chain in running]))
        for chain in running:
            chain.plan = chain.plan._replace(sweeps=sweeps)
        found = run(Chain.draw, draws, "Sampling")
        while (
            found.statistic("evaluations")[:, -_DRAWS_AT_A_TIME:].mean() < MOST_EVALUATIONS
            and effective_share(sampler, found) < _EFFECTIVE_SHARE
        ):
            for chain in running:
                chain.plan = chain.plan._replace(sweeps=2 * chain.plan.sweeps)
            kept = np.arange(draws - 1, int(draws * _DROPPED_SHARE), -2)[::-1]
            more = run(Chain.draw, draws - len(kept), "Going on, with more sweeps to a draw")
            pairs = zip(found, more, strict=True)
            found = Draws._make(np.concatenate([old[:, kept], new], axis=1) for old, new in pairs)

    names = OF_TEMPERING + OF_AGES + OF_SCANS * bool(sampler.count_priors)
    names += OF_NUTS * sampler.uses_nuts
    statistics: dict[str, NDArray] = {
        name: found.statistic(name).astype(TYPES.get(name, float)) for name in names
    }
    statistics["sweeps"] = np.full((chains, draws), running[0].plan.sweeps)
    tried = np.all([chain.survey.tried for chain in running], axis=0)
    names_tried = [x.name for x, at in sampler.density.places.items() if tried[at].all()]
    return Sample(found.points, statistics, list(dict.fromkeys(doubts)), names_tried)
