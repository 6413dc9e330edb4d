"""Markov chains, given as a matrix (`Chain`) or by guarded commands (`Rules`)."""
