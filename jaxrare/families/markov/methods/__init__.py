"""The methods for Markov chains."""
