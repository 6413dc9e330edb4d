"""Splitting points of an event into groups that one shifted normal law each can serve."""

import math

import numpy as np

# A group is halved while its variance in some direction is above this, beyond what its few points explain.
_WIDEST, _DEPTH, _FEWEST = 2.5, 4, 24
# Particles have common ancestors, so about this many count as one.
RELATIVES = 4


def clusters_of(scores: np.ndarray, depth: int = _DEPTH) -> list[np.ndarray]:
    """The places of each group's points. Within a half-space, no direction has a variance above 1."""
    everyone = np.arange(len(scores))
    if not depth or len(scores) < 2 * _FEWEST:
        return [everyone]
    centred = scores - scores.mean(axis=0)
    # Power iteration, from the point that lies farthest out.
    direction = centred[np.sum(centred**2, axis=1).argmax()]
    for _ in range(20):
        direction = centred.T @ (centred @ direction)
        direction /= max(np.linalg.norm(direction), 1e-300)
    along, noise = centred @ direction, (1 + math.sqrt(RELATIVES * scores.shape[1] / len(scores))) ** 2
    if along.var() < _WIDEST + noise - 1:
        return [everyone]
    # Two means along that direction, so that a small far group is not cut from a large one at the large one's middle.
    middle = (along.min() + along.max()) / 2
    for _ in range(10):
        middle = (along[along <= middle].mean() + along[along > middle].mean()) / 2
    halves = everyone[along <= middle], everyone[along > middle]
    return [half[group] for half in halves for group in clusters_of(scores[half], depth - 1)]
