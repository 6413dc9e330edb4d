"""The two forms of a Markov chain, and a chain reduced to what one question needs."""
