"""Replications of a method over a sweep, their results and their saving. Private."""
