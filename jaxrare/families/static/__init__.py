"""Static models: a function of a random vector."""
