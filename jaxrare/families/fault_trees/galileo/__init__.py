"""Fault trees in the Galileo format."""
