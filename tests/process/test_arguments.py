"""Bad arguments are refused when the model is built, with the bad value in the message."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from twin import value

import pymc_birthdeath as bd

TREE = bd.DatedTree([1, 2, 4, 10])
PROCESS = bd.BirthDeath(0.3, 0.1)


def observe(distribution, process=PROCESS, observed=TREE, **options):
    with pm.Model():
        return distribution("x", process, observed=observed, **options)


def variables(size):
    with pm.Model(coords={"epoch": range(size)}):
        return pm.HalfFlat("rates", dims="epoch") * 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bd.Piecewise([0.1, 0.2], [1, 2]), "2 values and 2 shift ages"),
        (lambda: bd.Piecewise(variables(3), [1]), "3 values and 1 shift ages"),
        (lambda: bd.Piecewise([0.1, 0.2, 0.3], [5, 2]), r"ascend.*\[5\., 2\.\]"),
        (lambda: bd.Piecewise([0.1, 0.2], [-3]), "shift_ages .* not -3"),
        (lambda: bd.Piecewise([variables(1)[0], -0.2], [3]), "not -0.2"),
        (lambda: bd.Piecewise([0.1, 0.2], [3], duration=0), "duration .* not 0"),
        (lambda: bd.PiecewiseLinear([0.1, 0.2], [0, 1, 2]), "2 values and 3 ages"),
        (lambda: bd.PiecewiseLinear([0.1, 0.2], [1, 1]), "without repeats"),
        (lambda: bd.BirthDeath(-0.5), "speciation .* not -0.5"),
        (lambda: bd.BirthDeath(0.5, np.nan), "extinction .* not nan"),
        (lambda: bd.BirthDeath(0.5, sampling=0), "sampling .* not 0"),
        (lambda: bd.BirthDeath(0.5, sampling=78), "not 78. For 78%, write 0.78"),
        (lambda: bd.BirthDeath(0.5, resolution=0), "resolution .* not 0"),
        (lambda: bd.BirthDeath(lambda age: pt.floor(age * pt.scalar())), "may jump"),
        (lambda: bd.MassExtinctions([66], [1.5]), "survival .* not 1.5"),
        (
            lambda: bd.BirthDeath(1, mass_extinctions=bd.MassExtinctions([66], [0])),
            "survival .* not 0",
        ),
        (lambda: bd.MassExtinctions([-66], [0.1]), "not -66"),
        (lambda: bd.MassExtinctions([1, 2], [0.1]), "1 values for 2 ages"),
        (lambda: bd.DiversifiedSampling(7.5), "not 7.5"),
        (lambda: bd.Piecewise([0.1, 0.2], pt.vector()), "length of shift_ages is unknown"),
        (
            lambda: observe(
                bd.ReconstructedTree,
                bd.BirthDeath(1, sampling=bd.DiversifiedSampling(9)),
                bd.DatedTree([0, 1]),
            ),
            "node of age 0",
        ),
        (lambda: bd.CladeSampling([1, 2], [3]), "1 counts for 2"),
        (lambda: bd.CladeSampling([1], [-3]), "not -3"),
        (lambda: PROCESS.survival_probability(-1), "age .* not -1"),
        (lambda: PROCESS.node_age_quantile(95, 10), "For 95%, write 0.95"),
        (lambda: PROCESS.expected_lineages(1, 10, condition="tips"), "Give n_tips"),
        (lambda: PROCESS.tip_count_probability(3, 10, condition="tips"), "'survival', 'none'"),
        (lambda: PROCESS.log_density(TREE, start="root"), "'root'.*'crown', 'stem'"),
        (lambda: PROCESS.log_density(TREE, condition="taxa"), "'taxa'.*'survival', 'tips', 'none'"),
        (lambda: PROCESS.log_density(TREE, of="tree"), "'tree'.*'oriented_tree'"),
        (lambda: PROCESS.log_density(TREE, start="stem"), "with_stem_age"),
        (lambda: observe(bd.ReconstructedTree, start="stem"), "with_stem_age"),
        (lambda: observe(bd.ReconstructedTree, start="stem", origin_age=9), "9"),
        (lambda: observe(bd.ReconstructedTree, origin_age=12), "crown age itself"),
        (lambda: observe(bd.ReconstructedTree, observed=None), "Give observed=tree"),
        (lambda: observe(bd.ReconstructedTree, observed=[TREE, bd.DatedTree([1])]), r"\[2, 5\]"),
        (lambda: observe(bd.NodeAge, observed=[1.0]), "origin_age"),
        (lambda: observe(bd.TipCount, observed=2.5, origin_age=3), "not 2.5"),
        (
            lambda: observe(bd.NodeAge, bd.BirthDeath(1, sampling=bd.DiversifiedSampling(9))),
            "needs uniform sampling",
        ),
        (
            lambda: bd.BirthDeath(1, sampling=bd.DiversifiedSampling(3)).log_density(TREE),
            "n_species is 3, but the tree has 5 tips",
        ),
        (
            lambda: observe(
                bd.ReconstructedTree, bd.BirthDeath(1, sampling=bd.CladeSampling(11, 1))
            ),
            "age 11 is older",
        ),
    ],
)
def test_bad_values(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bd.BirthDeath("fast"), "not 'fast'"),
        (lambda: bd.BirthDeath(None), "not None"),
        (lambda: bd.BirthDeath(1, mass_extinctions=[66]), "bd.MassExtinctions"),
        (lambda: bd.BirthDeath(lambda age: math.exp(age)), "pm.math"),
        (lambda: bd.CovariateRate([1, 2], 1, 1), "read_covariate"),
        (lambda: PROCESS.log_density("tree.nwk"), "read_tree"),
        (lambda: observe(bd.ReconstructedTree, process=0.3), "bd.BirthDeath"),
    ],
)
def test_bad_types(build, message):
    with pytest.raises(TypeError, match=message):
        build()


def test_an_event_before_the_origin_warns_and_has_no_effect():
    process = bd.BirthDeath(
        bd.Piecewise([0.3, 9], [34e6]), 0.1, mass_extinctions=bd.MassExtinctions(66e6, 0.1)
    )
    with pytest.warns(bd.TreeWarning, match="2 shift or mass.*same time unit") as caught:
        observe(bd.ReconstructedTree, process)
    assert len(caught) == 1
    with pytest.warns(bd.TreeWarning):
        assert value(process.log_density(TREE)) == pytest.approx(value(PROCESS.log_density(TREE)))


def test_an_undeclared_corner_that_can_move_warns():
    with pytest.warns(UserWarning, match="corners"):
        bd.BirthDeath(lambda age: pt.maximum(0.5 - pt.scalar() * age, 0.1))
