"""Sequential Monte Carlo: populations of weighted particles. `particles` has the algorithm, and `runner` drives it."""
