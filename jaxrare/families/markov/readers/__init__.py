"""From files and properties to Markov chains and questions."""
