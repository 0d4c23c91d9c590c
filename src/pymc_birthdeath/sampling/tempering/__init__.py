"""A compiled sampler for stepwise rates with unknown event ages: parallel tempering in Numba.

Such posteriors have many modes, and crossing between them takes millions of evaluations. A PyTensor
function cannot give those, since it must pay for every event that a history might have. So this
package calls the loop of `process/stepwise` directly, with only the events that there are.
"""
