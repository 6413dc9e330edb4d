"""Probability laws that can be twisted."""
