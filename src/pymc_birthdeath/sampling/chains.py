"""Running several chains side by side, with as much work between draws as they need."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import Progress

from .._support.compat import split_r_hat
from .._support.interrupts import Interrupted
from ..limits import usable_cores
from .chain import MOST_EVALUATIONS, Chain, effective_share, joined, watched
from .sampler import Sampler
from .tempering import Draws

# If the effective sample size is below this share of the draws, the run is doubled and thinned by
# two, until a draw would cost too much. Each time, the first draws join the warm-up.
_EFFECTIVE_SHARE = 1 / 8
_DROPPED_SHARE = 0.1

# So it is if chains of this length have an R-hat near the verdict's limit, as a new run would cost
# several times as much. Shorter ones often exceed it by chance.
_LONG_CHAIN, _NEAR_R_HAT = 1000, 1.008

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
    """Run independent chains, in threads. Their draws do not depend on the number of `cores`.

    An interrupt after the warm-up is raised as `Interrupted`, with a `Sample` of the draws so far.
    """
    generators = np.random.default_rng(random_seed).spawn(chains)
    apart = apart or bool(sampler.prior.gaps)
    running = [
        Chain(sampler, sampler.first_point(x, apart), x, _EFFECTIVE_SHARE) for x in generators
    ]
    threads = min(chains, cores or usable_cores())
    bar = Progress(console=Console(stderr=True), disable=not progressbar)
    with ThreadPoolExecutor(threads) as pool, bar if progressbar else nullcontext():
        task, done = bar.add_task("", total=None), 0.0

        def run(
            method: Callable[[Chain, int], Draws], number: int, later: int, description: str
        ) -> Iterator[list[Draws]]:
            """Yield batches. The bar counts their sweeps, and those of the `later` draws."""
            nonlocal done
            for first in range(0, number, _DRAWS_AT_A_TIME):
                size = min(_DRAWS_AT_A_TIME, number - first)
                sweeps = sum(x.plan.sweeps * len(x.replicas.powers) for x in running)
                total = done + sweeps * (number - first + later)
                bar.update(task, description=description, total=total)
                yield list(pool.map(method, running, repeat(size)))
                bar.update(task, completed=(done := done + sweeps * size))

        deque(run(Chain.tune, tune, draws, "Warming up"), maxlen=0)
        doubts = [words for own in pool.map(Chain.stop_tuning, running) for words in own]
        sweeps = math.ceil(np.mean([chain.plan.sweeps for chain in running]))
        found, parts = None, list[list[Draws]]()
        try:
            while found is None or _needs_more(sampler, found):
                is_first = found is None
                for chain in running:
                    chain.plan = chain.plan._replace(sweeps=sweeps * (2 - is_first))
                kept = np.arange(draws - 1, int(draws * _DROPPED_SHARE), -2)[::-1]
                words = "Sampling" if is_first else "Going on, with more sweeps to a draw"
                parts = []
                for part in run(Chain.draw, draws - len(kept) * (not is_first), 0, words):
                    parts.append(part)  # An interrupt keeps these.
                more = _stacked(parts)
                if found is not None:
                    pairs = zip(found, more, strict=True)
                    more = Draws._make(np.hstack([old[:, kept], new]) for old, new in pairs)
                found, sweeps = more, running[0].plan.sweeps
        except KeyboardInterrupt:
            if found is None and not parts:
                raise
            so_far = _stacked(parts) if found is None else found
            raise Interrupted(_sample_of(sampler, running, so_far, sweeps, doubts)) from None
    return _sample_of(sampler, running, found, sweeps, doubts)


def _needs_more(sampler: Sampler, found: Draws) -> bool:
    if found.statistic("evaluations")[:, -_DRAWS_AT_A_TIME:].mean() >= MOST_EVALUATIONS:
        return False
    if effective_share(sampler, found) < _EFFECTIVE_SHARE:
        return True
    chains, draws = found.points.shape[:2]
    columns = watched(sampler, found) if chains > 1 and draws >= _LONG_CHAIN else []
    with np.errstate(all="ignore"):  # A rare value may leave half of a chain constant.
        return any(split_r_hat(x) > _NEAR_R_HAT for x in columns)


def _stacked(parts: list[list[Draws]]) -> Draws:
    """Join batches of draws, each of which has a part from every chain."""
    by_chain = [joined(list(own)) for own in zip(*parts, strict=True)]
    return Draws(*map(np.array, zip(*by_chain, strict=True)))


def _sample_of(
    sampler: Sampler, running: list[Chain], found: Draws, sweeps: int, doubts: list[str]
) -> Sample:
    names = OF_TEMPERING + OF_AGES + OF_SCANS * bool(sampler.count_priors)
    names += OF_NUTS * sampler.uses_nuts
    statistics: dict[str, NDArray] = {
        name: found.statistic(name).astype(TYPES.get(name, float)) for name in names
    }
    statistics["sweeps"] = np.full(found.points.shape[:2], sweeps)
    tried = np.all([chain.survey.tried for chain in running], axis=0)
    names_tried = [x.name for x, at in sampler.density.places.items() if tried[at].all()]
    return Sample(found.points, statistics, list(dict.fromkeys(doubts)), names_tried)
