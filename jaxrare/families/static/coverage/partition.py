"""Sharing out an event among parts that overlap, so that their probabilities add up.

The parts are put in order, and each owns what none before it has. A part may be blind to some of its own branch: its
particles may have gone another way. So it comes after any part that has seen more of it.

A rare branch comes before all that are not rare, however much they have seen of it. They met it by luck,
and would not again.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.families.static.coverage.listing import Evaluator
from jaxrare.families.static.coverage.search import Part, evenly_chosen
from jaxrare.numerics.logs import log_sum

# A part is blind if another finds this many times as much where the two overlap, and that is this share of it.
_FAR_MORE, _BLIND = 4.0, 0.05
# Parts that would own less than this share of the answer are left out.
_LEAST_SHARE = 5e-4
_RARE, _USUAL, _END, _WHOLE, _INFLATED, _SMALL = range(6)
_POINTS, _FEWEST_POINTS, _MANY = 4096, 32, 48


class Owner(NamedTuple):
    """The `part` owns this `share` of the event, which is this `portion` of itself, and these of its `scores`."""

    part: Part
    share: float
    portion: float
    scores: np.ndarray


def owners_of(evaluator: Evaluator, parts: list[Part]) -> list[Owner]:
    """In order. The last is a search of the whole event, if there is one, so that nothing is without an owner."""
    if not parts:
        return []
    points = [evenly_chosen(part.subset_run.scores, max(_POINTS // len(parts), _FEWEST_POINTS)) for part in parts]
    home = np.repeat(np.arange(len(parts)), [len(each) for each in points])
    logs = np.array([part.subset_run.log_estimate for part in parts])
    masses = (np.exp(logs - logs.max()) / np.bincount(home))[home]
    is_member = members(evaluator, parts, np.vstack(points))
    rank = np.array(list(map(_rank, parts)))
    is_rare = rank == _RARE
    if len(parts) > _MANY:
        # Each owner costs a population, so small ones are left to the whole unless that is blind to them.
        rank[(rank < _WHOLE) & (logs < log_sum(logs[rank < _WHOLE]) + math.log(_BLIND))] = _SMALL

    found, is_free = list[tuple[int, float, np.ndarray]](), np.ones(len(home), bool)
    while (left := np.bincount(home, masses * is_free)).max() > _LEAST_SHARE:
        # Row k, column j: what part j finds within the branch of part k.
        within = np.array([np.bincount(home, masses * is_free * row) for row in is_member])
        excess = np.where(is_rare[:, None] & ~is_rare, 0.0, within - _FAR_MORE * within.T)
        blindness = np.maximum(excess.max(axis=1) / np.maximum(left, 1e-300), _BLIND)
        # Of those that are alike, the one whose branch holds most of the others comes first.
        order = np.lexsort((-within.sum(axis=1), rank, blindness, rank != _RARE, left <= _LEAST_SHARE))
        found.append((chosen := order[0], left[chosen], points[chosen][is_free[home == chosen]]))
        is_free &= ~is_member[chosen] & (home != chosen)
    wholes = [number for number, part in enumerate(parts) if part.source is None]
    if wholes and found[-1][0] not in wholes:
        found.append((wholes[0], 0.0, points[wholes[0]][:0]))
    total = sum(mass for _, mass, _ in found)
    return [
        Owner(parts[number], mass / total, len(scores) / len(points[number]), scores) for number, mass, scores in found
    ]


def _rank(part: Part) -> int:
    """A search of the whole has the least to guide it."""
    if part.source is not None:
        return _RARE if part.is_rare else _END if part.subset_run.task.branch.threshold else _USUAL
    return _INFLATED if part.subset_run.task.inflation > 1 else _WHOLE


def members(evaluator: Evaluator, parts: list[Part], scores: np.ndarray) -> np.ndarray:
    """For each part and each of these points of the event, whether it takes the part's branch."""
    found, branching = np.ones((len(parts), len(scores)), bool), [n for n, part in enumerate(parts) if part.source]
    if branching:
        found[branching] = evaluator.distances([parts[n].subset_run.task for n in branching], scores) == 0
    return found
