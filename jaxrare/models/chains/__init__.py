"""Chains whose states are listed."""
