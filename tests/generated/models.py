"""Whole models, their posteriors by importance sampling, and the trial of a sampler on them."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import softmax

import pymc_birthdeath as bd

from . import priors
from .backends import InNumPy, InPyMC

CROWN = 10.0
NODES = [*np.linspace(0.2, 2.4, 9), 3.3, 4.5, 6.0, 8.5, CROWN]
FOSSILS = {"fossil_ages": [0.7, 2.8, 5.2, 5.5], "ancestor_ages": [1.2, 4.4]}

# Importance sampling goes on, in batches, until it has this many effective draws or that many.
# With too few effective ones its own error cannot be estimated.
_BATCH, _WANTED, _MOST, _FEWEST = 20_000, 5000, 1_000_000, 400

# Among 60 models there are some 3,000 comparisons. A right sampler passes all 998 times in 1,000.
LARGEST_SCORE = 5.0


@dataclass
class Process:
    """In NumPy, every array that is not a list of fixed ages has the draws' axis last."""

    speciation: Any
    extinction: Any
    shifts: Any = ()
    slope: Any = None
    event: Any = None
    fossilization: Any = 0


class Outcome(NamedTuple):
    """Whether the verdict was clean, and the worst error in Monte Carlo standard errors."""

    clean: bool
    score: float
    where: str
    verdict: str


@dataclass
class UserModel:
    """The same seed gives the same model, in either backend."""

    seed: int
    words: list[str] = field(default_factory=list)

    def parts(self, m):
        """Each tree with its process."""
        rng, self.words = np.random.default_rng([self.seed, 28]), []

        def prior(name, low, high, shape=(), unusual=0.45):
            kind = rng.choice(priors.UNUSUAL) if rng.random() < unusual else priors.plain
            self.words += [f"{name}: {kind.__name__}"] * (kind is not priors.plain)
            return kind(m, name, low, high, shape, rng)

        def vector(name, low, high, size):
            return prior(name, low, high, (size,)) + m.math.zeros((size, *[1] * (m.math is np)))

        def option(choices):
            self.words.append(str(rng.choice(choices)))
            return self.words[-1]

        data = option(["one tree"] * 4 + ["fossils", "fossils", "three trees", "34 clades"])
        rates = ["constant", "3 epochs", "14 epochs", "14 epochs", "unknown shift", "exponential"]
        rates = option(["constant"] if data == "34 clades" else rates)
        process = Process(None, prior("extinction", 0.03, 0.25))
        if rates.endswith("epochs"):
            number = int(rates.split()[0])
            process.speciation = vector("speciation", 0.2, 0.5, number)
            process.shifts = np.linspace(0, CROWN, number + 1)[1:-1]
        elif rates == "unknown shift":
            process.speciation = vector("speciation", 0.15, 0.6, 2)
            process.shifts = prior("shift", 1.5, 8, unusual=0.7)[None]
        else:
            process.speciation = prior("speciation", 0.15, 0.6)[None]
            process.slope = m.draw("Normal", "slope", 0, 0.05) if rates == "exponential" else None
        event = option(["no event", "an event", "an event", "an invisible event"])
        if event != "no event":
            survival = m.draw("Beta", "survival", 3, 3) if event == "an event" else 1.0
            process.event = prior("age", 2.6, 8.0, unusual=0.9), survival
        if data == "fossils":
            process.fossilization = prior("fossilization", 0.05, 0.25)
            return [(bd.FossilTree(NODES, **FOSSILS), process)]
        if data == "one tree":
            return [(bd.DatedTree(NODES), process)]
        found = []
        for index in range(int(data.replace("three", "3").split()[0])):
            tree = bd.DatedTree([*rng.exponential(2.5, 1 + 4 * (data != "34 clades")) % 9, CROWN])
            # Importance sampling needs a prior that suits clades of three tips.
            factor = m.draw("LogNormal", f"factor_{index}", -1.0 * (tree.n_tips == 3), 0.1)
            own = vars(process) | {"speciation": factor * process.speciation}
            found.append((tree, Process(**own)))
        return found

    def build(self):
        # An invisible event is what the warnings about a model's arguments are for.
        with pm.Model() as model, warnings.catch_warnings(action="ignore", category=UserWarning):
            for index, (tree, x) in enumerate(self.parts(InPyMC())):
                speciation = x.speciation[0]
                if x.slope is not None:
                    speciation = bd.ExponentialRate(speciation, x.slope)
                elif not isinstance(x.shifts, tuple):
                    speciation = bd.Piecewise(x.speciation, x.shifts)
                events = x.event and bd.MassExtinctions(pt.stack([x.event[0]]), x.event[1])
                process = bd.BirthDeath(
                    speciation, x.extinction, mass_extinctions=events, fossilization=x.fossilization
                )
                bd.ReconstructedTree(f"tree_{index}", process, observed=tree)
        return model

    @cached_property
    def reference(self):
        """Draws from the prior by name, and their weights."""
        rng, batches, heights = np.random.default_rng([self.seed, 1]), [], np.zeros(0)
        while len(heights) < _MOST:
            m = InNumPy(_BATCH, rng)
            with np.errstate(all="ignore"):
                found = sum(log_likelihood(*x, _BATCH) for x in self.parts(m)) + m.log_weights
            batches.append(m.draws)
            heights = np.r_[heights, np.nan_to_num(found, nan=-np.inf, posinf=-np.inf)]
            if 1 / ((weights := softmax(heights)) @ weights) > _WANTED:
                break
        draws = {name: np.concatenate([x[name] for x in batches], axis=-1) for name in batches[0]}
        return draws, weights

    def worst_error(self, posterior):
        """In the shares of draws below the reference's quantiles, for up to three elements."""
        draws, weights = self.reference
        assert 1 / (weights @ weights) > _FEWEST, "The reference is too rough to judge by."
        scores = {}
        for name, values in draws.items():
            ours = posterior[name].values.reshape(*posterior[name].shape[:2], -1)
            for index, theirs in enumerate(values.reshape(-1, len(weights))[:3]):
                levels = np.quantile(
                    theirs, [0.03, 0.25, 0.5, 0.75, 0.97], weights=weights, method="inverted_cdf"
                )
                for level in np.unique(levels):
                    expected, below = weights @ (theirs <= level), 1.0 * (ours[..., index] <= level)
                    size = float(az.ess(below, method="mean")) if np.ptp(below) else below.size
                    variance = max(expected * (1 - expected), 2 / below.size) / size
                    variance += weights**2 @ ((theirs <= level) - expected) ** 2
                    words = (
                        f"{name}[{index}] <= {level:.4g}: {below.mean():.3f}, not {expected:.3f}"
                    )
                    scores[words] = abs(below.mean() - expected) / np.sqrt(variance)
        return max(scores.values()), max(scores, key=scores.get)

    def trial(self, plain=False, **options):
        """With `plain`, by `pm.sample`, whose verdict is that of its warnings and of ArviZ."""
        model = self.build()
        options = {"progressbar": False, "random_seed": self.seed, "cores": 1, **options}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if plain:
                idata = pm.sample(
                    model=model, chains=4, compute_convergence_checks=False, **options
                )
                table = az.summary(idata, kind="diagnostics", round_to="none").astype(float)
                said = [str(x.message) for x in caught if x.category is bd.ConvergenceWarning]
                r_hat, size = table["r_hat"].max(), table["ess_bulk"].min()
                clean = not said and r_hat <= 1.01 and size >= 400
                verdict = " ".join([f"R-hat {r_hat:.3f}, {size:.0f} effective draws.", *said])
            else:
                fit = bd.sample(model, **options)
                idata, clean, verdict = fit.idata, fit.convergence.ok, str(fit.convergence)
                assert not fit.missing, fit.missing
        return Outcome(clean, *self.worst_error(idata.posterior), verdict)


def log_likelihood(tree, process, number):
    """By draw, from the closed form for constant rates within each epoch (Stadler 2010).

    It is that of the oriented tree from its crown, given that both founders leave a sample.
    """

    def by_draw(x):
        return np.broadcast_to(x, number)[:, None]

    shifts = np.asarray(process.shifts, float)
    shifts = np.broadcast_to(shifts if shifts.ndim > 1 else shifts[:, None], (len(shifts), number))
    event, survival = map(by_draw, process.event or (CROWN, 1))
    fine = np.linspace(0, CROWN, 2 if process.slope is None else 41)
    edges = np.sort(np.hstack([shifts.T, event, np.tile(fine, (number, 1))]).clip(max=CROWN))
    tips, ancestors = (np.array(getattr(tree, x, [])) for x in FOSSILS)
    ages, n_nodes = np.r_[tree.ages[:-1], tips, CROWN], len(tree.ages) - 1
    slope = by_draw(0 if process.slope is None else process.slope)
    death, find = by_draw(process.extinction), by_draw(process.fossilization)
    none, log_d, total = np.zeros((number, 1)), np.zeros((number, 1)), np.zeros(number)
    for young, old in zip(edges.T[:-1, :, None], edges.T[1:, :, None], strict=True):
        level = process.speciation[(shifts <= young.T).sum(axis=0), np.arange(number)][:, None]
        birth, kept = (
            level * np.exp(slope * (young + old) / 2),
            np.where(young == event, survival, 1),
        )
        kept = np.where((young < old), kept, 1)
        none, log_d = 1 - kept * (1 - none), log_d + np.log(kept)
        a = np.sqrt((birth - death - find) ** 2 + 4 * birth * find)
        b = ((1 - 2 * none) * birth + death + find) / a
        decay = -a * (np.clip(ages, young, old) - young)
        rest = np.exp(decay) * (1 - b)
        nones = (birth + death + find - a * (1 + b - rest) / (1 + b + rest)) / (2 * birth)
        log_ds = log_d + decay + 2 * np.log(2 / (1 + b + rest))
        of_nodes = np.log(level) + slope * ages + log_ds
        terms = np.where(np.arange(len(ages)) < n_nodes, of_nodes, np.log(find * nones) - log_ds)
        total += np.where((young < ages) & (ages <= old), terms, 0)[:, :-1].sum(axis=1)
        none, log_d = nones[:, -1:], log_ds[:, -1:]
    of_ancestors = len(ancestors) * np.log(find[:, 0]) if len(ancestors) else 0
    return total + of_ancestors + 2 * (log_d - np.log(1 - none))[:, 0]
