"""Importance sampling: plans whose draws are the weights of paths that the engine runs."""
