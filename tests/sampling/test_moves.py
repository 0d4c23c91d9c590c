"""Each move alone, with no other to hide a fault, leaves exact draws from a known target exact."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_birthdeath as bd
from pymc_birthdeath.fitting.compiled import CompiledModel
from pymc_birthdeath.likelihood.loop.history import AGE, EXTINCTION, MASS, SIZE, SPECIATION
from pymc_birthdeath.process.abrupt import mark_abrupt
from pymc_birthdeath.sampling import moves
from pymc_birthdeath.sampling.modes import Mode, mixture_of
from pymc_birthdeath.sampling.new_events import learned_tables
from pymc_birthdeath.sampling.tempering import ALWAYS, LOG_STEP, N_LEAPFROGS, UNITS

pytestmark = pytest.mark.slow

TREE = bd.DatedTree([*np.linspace(0.2, 2.4, 12), 4.5, 6.0, 8.5, 10.0])
NUMBER, SLOTS = 6000, 3
COUNT_PRIOR = special.softmax(stats.poisson(1.5).logpmf(range(SLOTS + 1)))
SCANS = "birth", "death", "event"


def scans():
    few = {"expected_events": 1.5, "most": SLOTS}
    return bd.BirthDeath(
        bd.priors.rate_shifts("birth", 0.3, TREE, sigma=0.8, **few),
        bd.priors.rate_shifts("death", 0.2, TREE, sigma=0.6, **few),
        mass_extinctions=bd.priors.mass_extinctions("event", TREE, survival_prior=(2, 4), **few),
    )


def scans_prior(rng):
    values = {}
    for name in SCANS:
        values[f"{name}_count"] = rng.choice(SLOTS + 1, NUMBER, p=COUNT_PRIOR)
        values[f"{name}_slot_age_interval__"] = rng.logistic(size=(NUMBER, SLOTS))
        values[f"{name}_slot_rate"] = rng.normal(size=(NUMBER, SLOTS + 1))
    return values | {
        "event_slot_survival_logodds__": special.logit(rng.beta(2, 4, (NUMBER, SLOTS)))
    }


def known_numbers():
    """Ages with different priors, one counted from the root, around a fixed one; a whole number."""
    ages = [pm.Gamma("early", 2, 1), 3.0, 10 - pm.Uniform("late", 0, 10)]
    events = bd.MassExtinctions(
        pm.Uniform("ages", 0, 10, shape=2), 1 - pm.Beta("kill", 2, 3, shape=2)
    )
    extinction = pm.Gamma("extinction", 4, 20)
    speciation = bd.Piecewise(pm.LogNormal("rates", -1, 0.5, shape=4), ages)
    sampling = 1 / (1 + pm.Poisson("missing", 2))
    return bd.BirthDeath(speciation, extinction, mass_extinctions=events, sampling=sampling)


def known_numbers_prior(rng):
    return {
        "early_log__": np.log(rng.gamma(2, 1, NUMBER)),
        "late_interval__": rng.logistic(size=NUMBER),
        "ages_interval__": rng.logistic(size=(NUMBER, 2)),
        "kill_logodds__": special.logit(rng.beta(2, 3, (NUMBER, 2))),
        "extinction_log__": np.log(rng.gamma(4, 1 / 20, NUMBER)),
        "rates_log__": rng.normal(-1, 0.5, (NUMBER, 4)),
        "missing": rng.poisson(2, NUMBER),
    }


def dependent():
    """The smooth coordinates depend on the age, and on each other."""
    old = mark_abrupt(pm.Uniform("age", 0, 10)) > 7
    first = pm.Normal("first", 2.0 * old, pt.switch(old, 1, 0.5))
    pm.Normal("second", first**2 / 4, 0.5)


def dependent_prior(rng):
    age = rng.logistic(size=NUMBER)
    old = special.expit(age) > 0.7
    first = rng.normal(2 * old, np.where(old, 1, 0.5))
    return {"age_interval__": age, "first": first, "second": rng.normal(first**2 / 4, 0.5)}


def gapped():
    """Classes that move and stretch a smooth coordinate, move another, and a mixture for an age."""
    which = pm.Categorical("which", [0.2, 0.5, 0.3])
    pm.Normal("near", pt.as_tensor([-5.0, 0, 9])[which], pt.as_tensor([0.1, 0.4, 0.2])[which])
    far = pm.Normal("far", 3.0 * which, 0.5)
    age = mark_abrupt(pm.NormalMixture("age", [0.3, 0.7], [2, 8], [0.1, 0.3]))
    pm.Normal("rest", 0.2 * age + far / 4)
    pm.NormalMixture("sides", [0.6, 0.4], [-1, 1], [0.2, 0.3])


def gapped_prior(rng):
    which, old, right = rng.choice(3, NUMBER, p=[0.2, 0.5, 0.3]), *rng.random((2, NUMBER))
    far = rng.normal(3 * which, 0.5)
    age = np.where(old < 0.7, rng.normal(8, 0.3, NUMBER), rng.normal(2, 0.1, NUMBER))
    return {
        "which": which,
        "near": rng.normal(np.array([-5, 0, 9])[which], np.array([0.1, 0.4, 0.2])[which]),
        "far": far,
        "age": age,
        "rest": rng.normal(0.2 * age + far / 4),
        "sides": np.where(right < 0.4, rng.normal(1, 0.3, NUMBER), rng.normal(-1, 0.2, NUMBER)),
    }


class Case:
    def __init__(self, build, prior):
        with pm.Model() as model:
            if process := build():
                bd.ReconstructedTree("tree", process, observed=TREE)
        self.sampler, self._prior = CompiledModel(model).for_events(0.8), prior

    def draws(self, rng):
        values, density = self._prior(rng), self.sampler.density
        points = np.empty((NUMBER, density.size))
        for variable, at in density.places.items():
            points[:, at] = values[density.structure.model.rvs_to_values[variable].name]
        return points

    def check(self, rows, surrogate=False, mixture=None, step=1, **plan):
        """At a power of 0, the target is the prior."""
        rng, sampler = np.random.default_rng(1), self.sampler
        replicas, before = sampler.replicas(np.zeros(NUMBER), sampler.start), self.draws(rng)
        replicas.points[:], replicas.moments[:, UNITS] = before, 0.3
        replicas.states[:, [N_LEAPFROGS, LOG_STEP]] = 5, np.log(step)
        table = sampler.schedule.table(rows * 15, surrogate)
        plan = sampler.plan._replace(moves=table, event_cost=0.0, **plan)
        sampler.advance(plan, replicas, 1, rng, mixture)
        unchanged = {point.tobytes() for point in before}
        assert np.mean([point.tobytes() not in unchanged for point in replicas.points]) > 0.3
        # Over all tests there are under 5,000 comparisons, which a correct sampler passes 997
        # times in 1,000.
        scores = stats.ttest_ind(
            self.traits(replicas.points), self.traits(self.draws(rng))
        ).statistic
        assert np.nanmax(abs(scores)) < 5

    def traits(self, points):
        """The coordinates, their squares, and for a scan the sums of those over its events."""
        columns = [points, points**2, points[:, :1] * points[:, 1:2]]
        for scan in (density := self.sampler.density).structure.scans:
            count, ages, sizes = (points[:, density.places[x]] for x in scan)
            used = np.arange(SLOTS) < count[:, None]
            for x in (
                ages,
                sizes[:, -SLOTS:],
                ages * sizes[:, -SLOTS:],
                ages**2,
                sizes[:, -SLOTS:] ** 2,
            ):
                columns.append((used * x).sum(axis=1, keepdims=True))
        return np.hstack(columns)


@pytest.fixture(scope="module")
def scanning():
    return Case(scans, scans_prior)


@pytest.fixture(scope="module")
def known():
    return Case(known_numbers, known_numbers_prior)


@pytest.fixture(scope="module")
def smooth():
    return Case(dependent, dependent_prior)


EVERY_KIND = SPECIATION, EXTINCTION, MASS
IN_A_SCAN = [
    *((x, kind) for x in ("RESIZE", "SLIDE", "JUMP", "RELOCATE", "SHUFFLE") for kind in EVERY_KIND),
    *(("SLIDE_PAIR", kind) for kind in (EXTINCTION, MASS)),
    *((move, SPECIATION) for move in ("LIFT", "LIFT_PAIR", "JUMP_PAIR", "CONVERT")),
    ("PLAIN_JUMP", MASS),
]


@pytest.mark.parametrize(("move", "kind"), IN_A_SCAN)
@pytest.mark.long
def test_a_move_of_a_scan_keeps_the_prior(scanning, move, kind):
    scanning.check([(getattr(moves, move), 0, kind)])


def test_new_events_from_a_lopsided_histogram_keep_the_prior(scanning):
    """The chain is taken to have held only old events, at which the rates rise."""
    layout = scanning.sampler.layout
    histories = np.tile(layout.fixed, (200, 1, 1, 1, 1))
    histories[..., AGE, 0] = np.random.default_rng(3).uniform(7, 8, histories.shape[:3])
    histories[..., SIZE, :2] = 0.5, 0.2
    tables = learned_tables(layout, histories)
    assert abs(tables - scanning.sampler.plan.new_events)[0].max(axis=(1, 2)).min() > 0.3
    for kind in EVERY_KIND:
        for move in moves.JUMP, moves.RELOCATE, moves.DISPLACE:
            scanning.check([(move, 0, kind)], new_events=tables)
    scanning.check([(moves.JUMP_PAIR, 0, SPECIATION)], new_events=tables)


@pytest.mark.parametrize("kind", [SPECIATION, MASS])
@pytest.mark.parametrize("move", ["RESIZE", "SLIDE", "DISPLACE", "RELOCATE", "SHUFFLE", "LIFT"])
@pytest.mark.long
def test_a_move_of_known_numbers_of_events_keeps_the_prior(known, move, kind):
    known.check([(getattr(moves, move), 0, kind)])


@pytest.mark.parametrize("move", ["WALK", "HOP"])
@pytest.mark.long
def test_a_move_of_one_coordinate_keeps_the_prior(known, scanning, move):
    for case in known, scanning:
        case.check([(getattr(moves, move), 0, case.sampler.density.size)] * 3)


@pytest.mark.long
def test_a_run_under_the_surrogate_keeps_the_prior_even_where_the_surrogate_is_wrong(
    known, scanning
):
    for case in known, scanning:  # That of `known` gives both of its shifts the first one's prior.
        rows = [row for row in case.sampler.sweep if row[0] < moves.RUN and len(row) == 3]
        case.check(rows[::5], surrogate=True)


def test_draws_from_a_poor_mixture_keep_the_prior(known, scanning):
    rng = np.random.default_rng(2)
    for case in known, scanning:
        sampler, modes = case.sampler, {}
        for point in case.draws(rng):
            draws = sampler.advance(sampler.plan, sampler.replicas(np.ones(1), point), 1, rng)
            counts = sampler.counts_at(point)
            modes.setdefault(counts.tobytes(), (counts, []))[1].append(
                draws.vectors_of(slice(None))[0]
            )
        # Their weights are nothing like those of the prior.
        found = [
            Mode(counts, np.array(vectors), rng.normal(size=1), sampler.start)
            for counts, vectors in modes.values()
            if len(vectors) > 60
        ]
        for mode in found:
            mode.log_mass = rng.normal()
        case.check([(moves.REDRAW, 0, 0)] * 3, mixture=mixture_of(found))


def test_nuts_keeps_its_target(smooth):
    smooth.check([(moves.NUTS, 0, 5)])


def test_nuts_with_a_local_step_keeps_its_target(smooth):
    """Unless it is halved, by a number that differs across the target, this step cannot move."""
    smooth.check([(moves.NUTS, 1, 3)], step=20)


def test_a_dragged_jump_keeps_its_target(smooth):
    smooth.check([(moves.HOP, 2, 1, ALWAYS, 5)])


@pytest.mark.long
def test_the_moves_of_a_prior_with_gaps_keep_it():
    case = Case(gapped, gapped_prior)
    assert [len(gap.cuts) for gap in case.sampler.prior.gaps] == [3, 2, 2]
    case.check([(moves.CROSS, 0, 3)])
    case.check([(moves.CROSS, 0, 3, ALWAYS, 5)])
    case.check([(moves.HOP, 0, case.sampler.density.size, ALWAYS, 5)])
    case.check([(moves.NUTS, 0, 5)])


def test_a_count_that_is_no_index_is_never_used_as_one(scanning):
    sampler, rng = scanning.sampler, np.random.default_rng(1)
    for count in -3, SLOTS + 1, 1e12:
        point = sampler.start.copy()
        point[list(sampler.count_priors)] = count
        draws = sampler.advance(sampler.plan, sampler.replicas(np.ones(1), point), 5, rng)
        assert np.isfinite(draws.histories[:, :, :, 0]).sum(axis=-1).max() <= SLOTS


def test_a_faulty_target_would_be_noticed(smooth, monkeypatch):
    monkeypatch.setattr(
        smooth, "_prior", lambda rng: (x := dependent_prior(rng)) | {"first": 1.2 * x["first"]}
    )
    with pytest.raises(AssertionError):
        smooth.check([(moves.NUTS, 0, 5)])


def test_the_layout_finds_each_coordinate_s_part(known):
    sampler = known.sampler
    at = {x.name: np.ravel(places).tolist() for x, places in sampler.density.places.items()}
    [[births, deaths, events]] = [
        [[x[x >= 0].tolist() for x in kind[:2]] for kind in history]
        for history in sampler.layout.places
    ]
    assert births == [at["early"] + at["late"], at["rates"]]
    assert deaths == [[], at["extinction"]]
    assert events == [at["ages"], at["kill"]]
    assert sampler.layout.others.tolist() == at["missing"]
