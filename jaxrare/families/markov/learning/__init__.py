"""Learning a proposal for a Markov chain."""
