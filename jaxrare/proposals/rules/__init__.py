"""Samplers that run from a model's rules."""
