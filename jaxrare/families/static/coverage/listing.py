"""The branches of a function that can sway its event, and the scales that make their distances comparable."""

import math
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.families.static.coverage.branches import ABOVE, POLE, WHOLE, Branch
from jaxrare.families.static.coverage.function import Evaluation, Function, outline_of
from jaxrare.families.static.coverage.interpreter import size_of
from jaxrare.families.static.coverage.subset import Task, distance_of, pilot_task
from jaxrare.families.static.jaxprs import Source
from jaxrare.hardware.clock import Clock

# Usual points: for the scales, for each branch's unit, and for each trial of a threshold.
_POINTS, _BRANCH_POINTS, _TRIAL_POINTS = 128, 64, 6
# An end of a range is a branch from where it moves the result by this many deviations toward the event.
_SWAY = 0.5
# That is looked for up to so many deviations from the argument's median, and so many decades toward a pole.
_DEVIATIONS, _DECADES = 16, 14
_TRIALS, _ROUNDS = 8, 7
# Such a branch has only begun to help at its threshold, so that is reached first: the shortfall counts this much less.
_END_FIRST = 1e9
# The numbers that one call computes, roughly.
_CALL_SIZE = 2**19


@jax.jit
def _evaluations(function: Function, branches: Branch, scores: Any) -> Evaluation:
    return jax.vmap(lambda branch, point: function.tracked(branch, point)[0])(branches, scores)


class Evaluator:
    """Evaluates branches at points, for the host. `cost` is that of one point, in rough nanoseconds. Needs float64."""

    def __init__(self, function: Function, clock: Clock) -> None:
        self.sites, self.unseen, gaps = outline_of(function)
        self.function, self._clock = replace(function, scales=np.ones(gaps + 1)), clock
        self._compiled: Any = None
        self.cost = 60 + 12 * function.size + size_of(function.traced().jaxpr) + 4 * gaps
        self._block = int(np.clip(2 ** math.floor(math.log2(_CALL_SIZE / self.cost)), 256, 4096))

    def __call__(self, branches: Branch, scores: np.ndarray, with_gaps: bool = False) -> Evaluation:
        """The branches' fields broadcast with the points, which lie along the last axis of `scores`."""
        shape = np.broadcast_shapes(scores.shape[:-1], *map(np.shape, branches))
        points = np.broadcast_to(np.arange(math.prod(scores.shape[:-1])).reshape(scores.shape[:-1]), shape).ravel()
        columns = [
            np.broadcast_to(each, shape).ravel().astype(kind) for each, kind in zip(branches, "iid", strict=True)
        ]
        found = []
        for first in range(0, max(len(points), 1), self._block):
            places = np.minimum(first + np.arange(self._block), len(points) - 1)
            block = (
                Branch(*(column[places] for column in columns)),
                scores.reshape(-1, scores.shape[-1])[points[places]],
            )
            self._compiled = self._compiled or self._clock.compile(_evaluations, self.function, *block)
            violation, shortfall, gaps = self._compiled(self.function, *block)
            found.append((violation, shortfall, gaps if with_gaps else np.zeros((self._block, 0))))
        violation, shortfall, gaps = (np.concatenate(each)[: len(points)] for each in zip(*found, strict=True))
        return Evaluation(violation.reshape(shape), shortfall.reshape(shape), gaps)

    def distances(self, tasks: list[Task], scores: np.ndarray) -> np.ndarray:
        """A row for each task, and a column for each point."""
        units = np.array([task.unit for task in tasks])[:, None]
        return distance_of(np, self(_side_by_side(tasks), scores), units, self.function.is_probability)


class Listed(NamedTuple):
    """A branch of a `kind` that is written at `source`. `nearness` is the usual distance to it. One that `is_rare` is
    no end of a range, and no usual point takes it. One that `is_idle` leaves the result as it is at those points.
    """

    task: Task
    source: Source
    nearness: float
    is_rare: bool
    is_idle: bool
    kind: int


def listed_branches(evaluator: Evaluator, random: np.random.Generator) -> list[Listed]:
    """The nearest first. It gives the evaluator's function its scales.

    A branch is left out if the event cannot happen with it, or if it is an end of a range that changes little.
    """
    usual = random.standard_normal((_POINTS, evaluator.function.size))
    gaps = evaluator(Branch(), usual, with_gaps=True).gaps
    evaluator.function = replace(evaluator.function, scales=np.append(_scales(gaps), 1))

    sites = [site for site in evaluator.sites for _ in range(site.size)]
    slots = np.concatenate([site.slot + np.arange(site.size) for site in evaluator.sites])
    kinds, thresholds = np.array([site.kind for site in sites]), np.zeros(len(sites))
    if len(ends := np.flatnonzero(kinds >= ABOVE)):
        thresholds[ends] = _thresholds(evaluator, ends, kinds[ends], gaps[:, slots[ends]], usual)
    numbers = np.flatnonzero(~np.isnan(thresholds))
    if not len(numbers):
        return []
    found = evaluator(Branch(numbers[:, None], WHOLE, thresholds[numbers, None]), usual[:_BRANCH_POINTS])
    units = _scales(found.shortfall.T) * np.where(kinds[numbers] < ABOVE, 1, _END_FIRST)
    distances = distance_of(np, found, units[:, None], evaluator.function.is_probability)
    is_same = np.all(found.shortfall == evaluator(Branch(), usual[:_BRANCH_POINTS]).shortfall, axis=1)
    listed = []
    for number, unit, row, violations, same in zip(numbers, units, distances, found.violation, is_same, strict=True):
        site, is_unusual = sites[number], bool(violations.min() > 0)
        if row.min() < np.inf and (is_unusual or not site.only_if_rare):
            task = pilot_task(Branch(number, WHOLE, thresholds[number]), unit)
            is_rare = is_unusual and site.kind < ABOVE
            listed.append(Listed(task, site.source, float(np.median(row)), is_rare, bool(same), site.kind))
    return sorted(listed, key=lambda each: each.nearness)


def within_test(evaluator: Evaluator, side: Listed, listed: list[Listed], random: np.random.Generator) -> list[Listed]:
    """The `listed` branches that the test of this `side` depends on: taking both is not just the sum of the two."""
    usual = random.standard_normal((_TRIAL_POINTS, evaluator.function.size))
    branches = _side_by_side([each.task for each in listed])
    both = evaluator(branches._replace(another=side.task.branch.number), usual).violation
    apart = evaluator(branches, usual).violation + evaluator(side.task.branch, usual).violation
    depends = np.any(~np.isclose(both, apart), axis=1)
    return [each for each in compress(listed, depends) if each.task.branch.number < side.task.branch.number]


def paired(branch: Listed, side: Listed) -> Listed:
    """The part of a `side` that comes by a `branch` within its test."""
    both = branch.task.branch._replace(another=side.task.branch.number)
    return branch._replace(task=side.task._replace(branch=both), is_rare=True, is_idle=False)


def _side_by_side(tasks: list[Task]) -> Branch:
    """With a row for each task."""
    return Branch(*(np.array(column)[:, None] for column in zip(*(task.branch for task in tasks), strict=True)))


def _scales(columns: np.ndarray) -> np.ndarray:
    """Each column's deviation, from its quartiles; or if those agree, from its extremes or its size."""
    finite = np.nan_to_num(columns, nan=0.0, posinf=0.0, neginf=0.0)
    least, low, high, most = np.quantile(finite, [0, 0.25, 0.75, 1], axis=0)
    return np.select([high > low, most > least, most != 0], [(high - low) / 1.35, most - least, np.abs(most)], 1.0)


def _thresholds(
    evaluator: Evaluator, numbers: np.ndarray, kinds: np.ndarray, arguments: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """Where each of these ends of a range begins to sway the result; NaN if it does not, or does at usual points."""
    middles = np.nanmedian(arguments, axis=0)
    sizes = np.nanmedian(np.abs(arguments), axis=0)
    scales = _scales(arguments)

    def threshold(rows: np.ndarray, far: np.ndarray) -> np.ndarray:
        """From a usual value at 0 to the farthest at 1."""
        kind, middle, size, scale = (each[rows, None] for each in (kinds, middles, sizes, scales))
        outward = middle + np.where(kind == ABOVE, 1, -1) * far * _DEVIATIONS * scale
        return np.where(kind == POLE, size * 10 ** (-_DECADES * far), outward)

    def shortfalls(rows: np.ndarray, thresholds: np.ndarray, points: int) -> np.ndarray:
        return evaluator(Branch(numbers[rows, None, None], WHOLE, thresholds[..., None]), usual[:points]).shortfall

    rows = np.arange(len(numbers))
    # With a threshold that every value passes, the branch is only marked.
    free = shortfalls(rows, np.where(kinds == ABOVE, -np.inf, np.inf)[:, None], _BRANCH_POINTS)
    unit, low, width = _scales(free[:, 0].T), np.zeros(len(rows)), 1.0
    for _ in range(_ROUNDS):
        width /= _TRIALS
        tried = shortfalls(rows, threshold(rows, low[:, None] + width * np.arange(1, _TRIALS + 1)), _TRIAL_POINTS)
        sways = np.any(free[rows, :, :_TRIAL_POINTS] - tried > _SWAY * unit[rows, None, None], axis=2)
        rows, low = rows[sways.any(axis=1)], (low + width * sways.argmax(axis=1))[sways.any(axis=1)]
        if not len(rows):
            break
    found = np.full(len(numbers), np.nan)
    found[rows] = threshold(rows, low[:, None])[:, 0]
    return found
