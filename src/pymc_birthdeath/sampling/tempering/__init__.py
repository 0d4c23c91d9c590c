"""A compiled sampler for stepwise rates with unknown event ages: parallel tempering in Numba.

Such posteriors have many modes, and crossing between them takes millions of evaluations. A PyTensor
function cannot give those, since it must pay for every event that a history might have. So this
package sums the density itself, over the events that there are. `fit` checks that sum against the
density of `process/` at the draws, each time, and a scan's step uses it only for proposals.
"""
