"""Projection: a value function of the gap to the target, learned from a small chain, and followed with weight windows."""
