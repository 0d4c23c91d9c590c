"""The sampler for unknown events: parallel tempering of the model's own compiled log density.

`density` compiles a model, and `layout` finds out which of its coordinates are ages, rates and
chances of survival. `tempering` is the compiled loop, with the proposals of `moves`, `modes` and
`nuts`. `chain` tunes it. `step` offers it to `pm.sample`, and `chains` runs it without PyMC's loop.

What the layout says of a model only shapes proposals. Each is accepted by the Metropolis-Hastings
rule for the model's own density, so a poor layout makes a slow sampler but never a wrong one.
"""
