"""The slopes of a Markov chain's answer in its constants: by an adjoint solve, or from the scores of paths."""
