"""The compiled sampler for unknown ages: its density, each move, and its posteriors."""

import json
import math
from pathlib import Path

import arviz as az
import brute_force
import numpy as np
import pytest
from scipy import special, stats
from twin import expression, value

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.draws import _draw_free, free_draws, posterior_of
from pymc_birthdeath.process.stepwise.kernel import AGE, DATED, EXTINCTION, MASS, SIZE, SPECIATION
from pymc_birthdeath.ready_made import priors as ready_priors
from pymc_birthdeath.ready_made import tempered, template
from pymc_birthdeath.ready_made.model import ReadyModel
from pymc_birthdeath.ready_made.settings import Settings
from pymc_birthdeath.sampling.tempering import chains, inputs, moves
from pymc_birthdeath.sampling.tempering.ladder import Ladder
from pymc_birthdeath.sampling.tempering.modes import Mode, mixture_of
from pymc_birthdeath.sampling.tempering.sweeps import LOG_LIKELIHOOD, N_STATISTICS, Plan, advance

CASES = json.loads((Path(__file__).parents[1] / "data" / "densities.json").read_text())

# A burst of young nodes, which a shift or a mass extinction could explain.
TREE = bd.DatedTree([*np.linspace(0.2, 2.4, 12), 4.5, 6.0, 8.5, 10.0], stem_age=12)
COMET = {"model": "mass-extinctions", "background": "shifts", "survival_prior": (2, 4)}

pytestmark = pytest.mark.filterwarnings("ignore:.*older than the origin")


@pytest.fixture
def _narrow_priors(monkeypatch):
    """Few enough prior draws then reach the posterior for brute force."""
    for module in ready_priors, tempered:
        monkeypatch.setattr(module, "SPREAD", 0.8)
    monkeypatch.setattr(template, "_templates", type(template._templates)())


def ready_model(tree, **options):
    defaults = {"model": "rate-shifts", "sampling": 1, "start": "crown", "condition": "survival"}
    defaults |= {"shifts": None, "covariate": None, "mass_extinctions": (), "compress": True}
    defaults |= {"draws": 1, "tune": 1, "chains": 1, "target_accept": None, "random_seed": 1}
    return ReadyModel(tree, Settings(**defaults | options))


def history_of(rates, events=((), ()), dated=((), ())):
    history = np.full((4, 2, 12), np.inf)
    for kind, rows in enumerate([*rates, events, dated]):
        for row, numbers in zip((AGE, SIZE), rows, strict=True):
            history[kind, row, : len(numbers)] = numbers
    return history


def advanced(ready, prior, plan, histories, rng, modes=()):
    """Move them in place with the one function that is compiled and cached. Give its statistics."""
    outputs = histories[:1].copy(), np.empty((1, N_STATISTICS))
    advance(tempered.data_of(ready), prior, plan, mixture_of(modes), histories, rng, *outputs)
    return outputs[1][0]


def log_likelihood(ready, history):
    plan = Plan(np.ones(1), np.empty((0, 2), dtype=np.int64))
    prior, rng = tempered.prior_of(ready_model(ready.tree)), np.random.default_rng(0)
    return advanced(ready, prior, plan, history[None].copy(), rng)[LOG_LIKELIHOOD]


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if "values" in case["speciation"]],
    ids=lambda case: "-".join(case[key] for key in ("name", "start", "condition")),
)
def test_the_density_is_that_of_the_reference(case, request):
    if "ages" in case:
        tree = bd.DatedTree(case["ages"])
    else:
        tree = bd.read_tree(request.getfixturevalue("real_trees") / Path(case["tree"]).name)
    n, m = tree.n_tips, case.get("diversified_species", tree.n_tips)
    sampling = bd.DiversifiedSampling(m) if m > n else case.get("sampling", 1)
    options = {"sampling": sampling, "start": case["start"], "condition": case["condition"]}
    ready = ready_model(tree.with_stem_age(case.get("stem_age")), **options)
    rates = [(case[x].get("shift_ages", []), case[x]["values"]) for x in ready.scales.medians]
    events = case.get("mass_extinctions", {"ages": [], "survival": []})
    events = np.array(sorted(zip(events["ages"], events["survival"], strict=True))).reshape(-1, 2)

    constant = (
        math.log(math.comb(m - 1, n - 1))
        + {
            "oriented_tree": 0,
            "ages": math.lgamma(n),
            "labeled_history": (n - 1) * math.log(2) - math.lgamma(n + 1),
        }[case["of"]]
    )
    if (case["start"], case["condition"]) == ("crown", "tips"):
        constant -= math.log(m - 1)
    found = log_likelihood(ready, history_of(rates, events[::2].T, events[1::2].T))
    assert found + constant == pytest.approx(case["log_density"], abs=1e-6)


@pytest.mark.parametrize("n_tips", [300, 50_000])
@pytest.mark.parametrize("extinction", [0, 0.19, 0.3])
def test_blocks_of_nodes_give_the_sum_over_every_node(n_tips, extinction):
    sampling = bd.CladeSampling([3.0, 40.0], [5, 20])

    def process(factor):
        births = bd.Piecewise(factor * np.array([0.2, 0.4, 0.3]), [5, 31])
        events = bd.MassExtinctions(12, 0.05)
        return bd.BirthDeath(births, extinction, mass_extinctions=events, sampling=sampling)

    levels = np.random.default_rng(n_tips).random(n_tips - 2)
    tree = bd.DatedTree([*value(process(1).node_age_quantile(levels, 60)), 60])
    for factor in 0.01, 1, 10:
        rates = ([5, 31], factor * np.array([0.2, 0.4, 0.3])), ([], [extinction])
        found = log_likelihood(
            ready_model(tree, sampling=sampling), history_of(rates, ([12], [0.05]))
        )
        expected = value(expression(process(factor), tree, of="oriented_tree"))
        assert found == pytest.approx(expected, abs=1e-6)


def prior_histories(ready, number, rng):
    histories = np.empty((number, 4, 2, 13))
    histories[:, :, AGE], histories[:, :, SIZE] = np.inf, rng.beta(2, 4, (number, 4, 13))
    for kind, slots in enumerate(ready.scans.values()):
        used = np.arange(13) < rng.choice(slots.most + 1, (number, 1), p=slots.count_prior)
        histories[:, kind, AGE] = np.sort(
            np.where(used, rng.uniform(*slots.span, used.shape), np.inf)
        )
    for kind, median in enumerate(ready.scales.medians.values()):
        histories[:, kind, SIZE] = median * rng.lognormal(0, 0.8, (number, 13))
    return histories


def traits(histories):
    for kind in SPECIATION, EXTINCTION, MASS:
        ages, sizes = histories[:, kind, AGE], histories[:, kind, SIZE]
        counts = np.isfinite(ages).sum(axis=1)
        yield from (counts, counts**2, (ages < 1).sum(axis=1), (ages < 6).sum(axis=1))
        used = np.arange(13) < (counts + (kind < MASS))[:, None]
        yield from (np.log(sizes, where=used, out=0 * sizes).sum(axis=1) ** k for k in (1, 2))
    yield np.log(histories[:, SPECIATION, SIZE, 0] / histories[:, EXTINCTION, SIZE, 0]) ** 2


@pytest.mark.usefixtures("_narrow_priors")
@pytest.mark.parametrize(
    ("move", "kind"),
    [
        *(
            (move, kind)
            for move in ("RESIZE", "SLIDE", "JUMP", "RELOCATE")
            for kind in range(DATED)
        ),
        *(("SLIDE_PAIR", kind) for kind in (EXTINCTION, MASS)),
        *((move, SPECIATION) for move in ("LIFT", "JUMP_PAIR", "CONVERT")),
    ],
)
@pytest.mark.slow
def test_each_move_alone_keeps_the_prior(move, kind):
    ready, rng = ready_model(TREE, **COMET), np.random.default_rng(1)
    prior = tempered.prior_of(ready)
    assert prior.log_counts.shape[1] <= 13
    before, others = (prior_histories(ready, 10_000, rng) for _ in range(2))
    after, plan = (
        before.copy(),
        Plan(np.zeros(10_000), np.array([[getattr(moves, move), kind]] * 30), 1, 0.0),
    )
    advanced(ready, prior, plan, after, rng)

    unchanged = {history.tobytes() for history in before}
    assert np.mean([history.tobytes() not in unchanged for history in after]) > 0.4
    # Over all moves there are 323 comparisons, which a correct sampler passes 997 times in 1,000.
    for ours, theirs in zip(traits(after), traits(others), strict=True):
        assert abs(stats.ttest_ind(ours, theirs).statistic) < 4.5


@pytest.mark.usefixtures("_narrow_priors")
def test_draws_from_a_mixture_keep_the_prior():
    ready, rng = ready_model(TREE, **COMET, expected_events=0.4), np.random.default_rng(1)
    learned, before, others = (prior_histories(ready, 10_000, rng) for _ in range(3))
    counts = np.isfinite(learned[:, :, AGE]).sum(axis=-1)
    modes = []
    for numbers in np.ndindex(2, 2, 3):
        alike = learned[(counts == [*numbers, 0]).all(axis=1)]
        # Two components for each, with weights that are nothing like those of the prior.
        for part in np.array_split(alike[alike[:, SPECIATION, SIZE, 0].argsort()], 2):
            modes.append(Mode(part, rng.normal(size=1), dies=True))
    after, plan = before.copy(), Plan(np.zeros(10_000), np.array([[moves.REDRAW, 0]] * 30), 1, 0.0)
    advanced(ready, tempered.prior_of(ready), plan, after, rng, modes)

    unchanged = {history.tobytes() for history in before}
    assert np.mean([history.tobytes() not in unchanged for history in after]) > 0.4
    for ours, theirs in zip(traits(after), traits(others), strict=True):
        assert abs(stats.ttest_ind(ours, theirs).statistic) < 4.5


@pytest.mark.parametrize("unit", [1, 1e6])
def test_the_search_finds_a_spike_behind_a_heap_of_young_nodes(unit):
    [tree] = bd.simulate(bd.BirthDeath(0.1, 0.03), crown_age=80, n_tips=3000, random_seed=1)
    tree = bd.DatedTree(unit * np.r_[np.linspace(0.001, 0.003, 30), tree.ages])
    ready = ready_model(tree, model="shifts")
    for seed in range(4):
        ladder = Ladder(
            tempered.data_of(ready), tempered.prior_of(ready), np.random.default_rng(seed)
        )
        ladder.search(ladder.run(20)[0])
        ages = ladder.run(50)[0][:, SPECIATION, AGE, 0] / unit
        assert np.all((ages > 0.0025) & (ages < 0.01))


def brute_log_likelihood(draws, ready):
    number, medians = len(next(iter(draws.values()))), ready.scales.medians
    none = np.empty((number, 0))

    def used_ages(slots):
        return np.where(np.arange(slots.most) < draws[slots.count][:, None], draws[slots.ages], 10)

    def rate(name):
        if slots := ready.scans.get(f"{name}_shift"):
            ages = used_ages(slots)
            order = np.column_stack([np.zeros(number, int), 1 + ages.argsort()])
            return ages, medians[name] * np.exp(
                0.8 * np.take_along_axis(draws[slots.sizes], order, 1)
            )
        values = draws.get(name, np.zeros(number)).reshape(number, -1)
        return draws["shift_age_unsorted"] if values.shape[1] > 1 else none, values

    events = none, none
    if slots := ready.scans.get("mass_extinction"):
        events = used_ages(slots), draws[slots.sizes]
    elif ready.settings.mass_extinctions:
        dated = np.tile(ready.settings.fixed_extinctions, (number, 1))
        unknown = np.sort(draws.get("mass_extinction_age_unsorted", none))
        events = np.hstack([dated, unknown]), draws["survival"]
    death_ages, deaths = rate("extinction")
    return brute_force.log_likelihood(TREE.ages, *rate("speciation"), deaths, *events, death_ages)


@pytest.mark.usefixtures("_narrow_priors")
@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {**COMET, "expected_events": 0.7},
        {"model": "mass-extinctions", "survival_prior": (2, 4), "expected_events": 0.7},
        {"model": "shifts", "shifts": 2, "mass_extinctions": [3, "unknown", "unknown"]},
        {"model": "yule", "mass_extinctions": "unknown"},
    ],
    ids=["CoMET", "constant background", "known numbers", "no extinction"],
)
@pytest.mark.slow
def test_fit_gives_the_model_s_prior_weighted_by_brute_force(options):
    result = bd.fit(TREE, **options, chains=2, tune=200, random_seed=1, progressbar=False)
    assert result.accuracy.ok
    assert not result._record.provenance.notes
    model, rng = result.model, np.random.default_rng(1)
    names = [variable.name for variable in model.free_RVs]
    sampled = dict(zip(names, free_draws(model, posterior_of(result.idata)), strict=True))
    prior = dict(zip(names, _draw_free(model, 40_000, rng), strict=True))
    weights = special.softmax(brute_log_likelihood(prior, result._record.ready))
    for name in names:
        for ours, theirs in zip(
            *(x[name].reshape(len(x[name]), -1).T[:3] for x in (sampled, prior)), strict=True
        ):
            for level in np.quantile(theirs, [0.25, 0.75]):
                below, deviations = (
                    1.0 * (ours <= level),
                    (theirs <= level) - weights @ (theirs <= level),
                )
                size = min(float(az.ess(below.reshape(2, -1), method="mean")), len(ours))
                error = np.sqrt((weights / size + weights**2) @ deviations**2)
                assert size > 300
                assert below.mean() == pytest.approx(
                    weights @ (theirs <= level), abs=4.5 * error
                ), name


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
def test_draws_are_spaced_as_they_need_and_do_not_depend_on_the_cores(monkeypatch, capsys):
    ready = ready_model(TREE, model="shifts", draws=100, chains=3)
    first, second = (tempered.sample_tempered(ready, cores > 1, cores) for cores in (1, 3))
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("Warming up")) == ("", 1)
    np.testing.assert_equal(first[:2], second[:2])
    monkeypatch.setattr(chains, "_EFFECTIVE_SHARE", 100)
    monkeypatch.setattr(chains, "_MOST_MOVES", 1000)
    assert tempered.sample_tempered(ready, False, 1)[1]["sweeps"].max() > first[1]["sweeps"].max()


def test_an_event_is_found_however_unlikely_the_prior_makes_it():
    tree = bd.example_tree("simulated-mass-extinction")
    ready = ready_model(tree, model="mass-extinctions", expected_events=0.001, tune=300, draws=20)
    assert tempered.sample_tempered(ready, False, 1)[0]["mass_extinction_count"].mean() > 0.5


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
def test_an_error_in_the_sampler_s_own_density_is_caught(monkeypatch):
    monkeypatch.setattr(inputs, "_BLOCK_ERROR", 10)
    result = bd.fit(bd.example_tree("anoles"), "shifts", draws=50, tune=50, progressbar=False)
    assert "every node was summed" in result._record.provenance.notes[0]
    assert result.accuracy.ok
