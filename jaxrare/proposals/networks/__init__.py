"""Samplers for networks."""
