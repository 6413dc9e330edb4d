"""The samplers of Markov chains, from a table or straight from the rules."""
