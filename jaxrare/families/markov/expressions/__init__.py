"""Typed expressions over a model's variables, and the programs that evaluate them in NumPy and JAX."""
