"""Exact values over time."""
