"""Dynamic fault trees. A tree is translated into rules, so it is a Markov chain with a structure that helps."""
