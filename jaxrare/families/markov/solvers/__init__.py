"""Exact values and moments, on the host. No step subtracts probabilities."""
