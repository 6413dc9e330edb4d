"""What can be asked of a Markov chain."""
