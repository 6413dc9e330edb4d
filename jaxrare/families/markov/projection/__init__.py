"""Projection: a value function of the gap to the target, learned on a small chain and followed by weight windows."""
