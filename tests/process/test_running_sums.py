"""The running log-sum-exp, in each of its forms, against sums taken one by one."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from scipy import special
from twin import UNCOMPILED

from pymc_birthdeath.process.logspace import LOG_ZERO
from pymc_birthdeath.process.running_sums import LogSumBefore, log_sum_before

SIZE = 40
MODES = {
    "NumPy": UNCOMPILED,
    "Numba": Mode("numba", None),
    "as for JAX": Mode("py", RewriteDatabaseQuery(include=["spell_out_log_sums"])),
}


def one_by_one(terms, weights, first):
    """The sums, and the gradient and Hessian of their weighted total."""
    sums = np.array([special.logsumexp([first, *terms[:place]]) for place in range(SIZE)])
    earlier = np.tri(SIZE, k=-1, dtype=bool) & (terms > LOG_ZERO)
    shares = np.exp(np.where(earlier, terms - sums[:, None], -np.inf))
    gradient = weights @ shares
    return sums, gradient, np.diag(gradient) - (shares.T * weights) @ shares


def some_terms(rng):
    terms = np.array([rng.normal(0, scale, SIZE).cumsum() for scale in (0.1, 3, 2000)])
    terms[1, [0, 1, 17]] = LOG_ZERO
    return terms


@pytest.mark.parametrize("first", [0.0, LOG_ZERO])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_sums_and_gradients_of_a_batch(mode, first):
    rng = np.random.default_rng(1)
    terms, weights = some_terms(rng), rng.normal(size=SIZE) * (rng.random(SIZE) < 0.8)
    row, rows = pt.vector(shape=(SIZE,)), pt.matrix(shape=(None, SIZE))
    sums = log_sum_before(row, SIZE, first)
    outputs = vectorize_graph([sums, pt.grad((weights * sums).sum(), row)], {row: rows})
    function = pytensor.function([rows], outputs, mode=MODES[mode])
    ours = any(isinstance(node.op, LogSumBefore) for node in function.maker.fgraph.apply_nodes)
    assert ours == (mode != "as for JAX")
    with np.errstate(all="ignore"):
        found = function(terms)
    for values, sums, gradient in zip(terms, *found, strict=True):
        expected = one_by_one(values, weights, first)
        assert_allclose(sums, expected[0], rtol=1e-13, atol=1e-13)
        assert_allclose(gradient[values > LOG_ZERO], expected[1][values > LOG_ZERO], atol=1e-9)
        assert np.isfinite(gradient).all()


def test_second_derivatives():
    rng = np.random.default_rng(2)
    terms, weights, direction = rng.normal(size=(3, SIZE))
    row = pt.vector(shape=(SIZE,))
    gradient = pt.grad((weights * log_sum_before(row, SIZE, 0)).sum(), row)
    found = pt.grad((gradient * direction).sum(), row).eval({row: terms}, mode=UNCOMPILED)
    assert_allclose(found, one_by_one(terms, weights, 0)[2] @ direction, atol=1e-12)
