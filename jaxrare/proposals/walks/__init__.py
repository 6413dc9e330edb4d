"""Samplers for random walks."""
