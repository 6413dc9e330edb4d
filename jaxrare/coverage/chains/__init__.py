"""Coverage of a Markov chain, by a weighted ensemble whose cells follow the margins of its conditions."""
