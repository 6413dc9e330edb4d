"""The regions in which a static model fails, as engineers describe them: by their points nearest to the origin of
standard normal space, where the density is largest.
"""

from typing import NamedTuple

import numpy as np

from jaxrare.learning.regions.target import Target, Weighed
from jaxrare.numerics.logs import ZERO
from jaxrare.proposals.mixtures.mixture import Mixture, evenly
from jaxrare.runtime.peers import passed

_MOST_STEPS, _DIFFERENCE, _SETTLED = 30, 1e-5, 1e-3
# A search without slopes takes this many rounds of this many trials, and only with few inputs.
_ROUNDS, _TRIALS, _FEW_INPUTS = 60, 48, 200
# The numbers in one step for all the regions, which limits how many are followed.
_MOST_NUMBERS = 5e6
# In the sample that weighs several regions.
_POINTS = 20_000
# Points nearer than this to each other are one.
_SAME = 0.5
# While more than this share lies outside the regions so far, so many new starts are tried, at most so often.
_NEGLIGIBLE, _ADDED, _MOST_ADDITIONS = 0.003, 4, 8


class Region(NamedTuple):
    normals: np.ndarray
    share: float


def regions_of(
    target: Target, mixture: Mixture, sample: Weighed, random: np.random.Generator, deadline: float
) -> list[Region]:
    """From a `sample` of a `mixture` that covers the event. A failing point belongs to the region it is deepest in."""
    normals, weights, components = _failing(target, sample)
    masses, room = np.bincount(components, weights), max(int(_MOST_NUMBERS / normals.shape[1] ** 2), 1)
    followed = np.argsort(-masses, kind="stable")[: min(room, np.count_nonzero(masses))]
    is_counted = np.isin(components, followed)
    normals, components, weights = normals[is_counted], components[is_counted], weights[is_counted]
    starts = np.array([_start(target, normals[components == each], weights[components == each]) for each in followed])
    points = _distinct(_nearest_points(target, starts, random, deadline))
    # One wide component may serve several regions, and leave all but one without a point.
    for _ in range(_MOST_ADDITIONS):
        outside = np.flatnonzero(_depths(normals, points).max(axis=1) < -_SAME)
        if weights[outside].sum() < _NEGLIGIBLE or passed(deadline):
            break
        chosen = random.choice(outside, min(_ADDED, room), p=weights[outside] / weights[outside].sum())
        known, points = (
            len(points),
            _distinct(np.vstack([points, _nearest_points(target, normals[chosen], random, deadline)])),
        )
        if len(points) <= known:
            break
    if len(points) > 1 and is_counted.all():
        centred = evenly(target.inputs, target.inputs.supported(target.inputs.from_normal(points)))
        fresh = target.weigh(mixture.joined(centred, 0.7), random, min(_POINTS, int(_MOST_NUMBERS) // points.shape[1]))
        normals, weights, _ = _failing(target, fresh if fresh.log_mean > ZERO else sample)
    shares = np.bincount(_depths(normals, points).argmax(axis=1), weights, len(points))
    return [Region(points[each], float(shares[each])) for each in np.argsort(-shares, kind="stable") if shares[each]]


def _failing(target: Target, sample: Weighed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scores of the points that fail, their shares of the probability, and their components."""
    fails = sample.log_weights > ZERO
    weights = np.exp(sample.log_weights[fails] - sample.log_mean) / len(fails)
    return target.inputs.to_normal(sample.points[fails]), weights, sample.components[fails]


def _nearest_points(target: Target, starts: np.ndarray, random: np.random.Generator, deadline: float) -> np.ndarray:
    points, has_settled = _by_slopes(target, starts, deadline)
    if not has_settled.all() and starts.shape[1] <= _FEW_INPUTS:
        points[~has_settled] = _by_trials(target, _without_idle_inputs(target, points[~has_settled]), random, deadline)
    return points


def _distinct(points: np.ndarray) -> np.ndarray:
    found = points[:0]
    for point in points[np.argsort(_lengths(points), kind="stable")]:
        found = np.vstack([found, point]) if np.all(_lengths(found - point) > _SAME) else found
    return found


def _depths(normals: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far each of the `normals` lies beyond the tangent plane at each of the `points`."""
    return normals @ points.T / np.maximum(_lengths(points), 1e-9) - _lengths(points)


def _without_idle_inputs(target: Target, points: np.ndarray) -> np.ndarray:
    """With 0 for the scores that a point can do without, if it can do without them all."""
    is_idle = _fails(target, points[:, None] * (1 - np.eye(points.shape[1])))
    bare = np.where(is_idle, 0.0, points)
    return np.where(_fails(target, bare)[:, None], bare, points)


def _lengths(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points, axis=-1)


def _fails(target: Target, normals: np.ndarray) -> np.ndarray:
    points = target.inputs.from_normal(normals.reshape(-1, normals.shape[-1]))
    return (target.log_payoffs(points) > ZERO).reshape(normals.shape[:-1])


def _start(target: Target, normals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of some failing points, which has less noise; or if that does not fail, the nearest of them."""
    tried = np.array([weights @ normals / max(weights.sum(), 1e-300), *normals[np.argsort(_lengths(normals))[:8]]])
    return tried[np.argmax(_fails(target, tried))]


def _pulled_in(target: Target, points: np.ndarray) -> np.ndarray:
    """Along their rays, as far as they still fail."""
    low, high = np.zeros((len(points), 1)), np.ones((len(points), 1))
    for _ in range(6):
        factors = low + (high - low) * np.arange(16) / 16
        is_failing = np.column_stack([_fails(target, factors[..., None] * points[:, None]), np.ones(len(points), bool)])
        step, first = (high - low) / 16, np.argmax(is_failing, axis=1)[:, None]
        low, high = low + step * np.maximum(first - 1, 0), low + step * first
    return high * points


def _by_slopes(target: Target, starts: np.ndarray, deadline: float) -> tuple[np.ndarray, np.ndarray]:
    """Hasofer, Lind, Rackwitz and Fiessler's iteration, which jumps to the nearest point of the tangent plane.

    It is damped where it overshoots. Where it does not settle on a better point that fails, the start is kept.
    """
    starts, size = _pulled_in(target, starts), starts.shape[1]
    points, has_settled = starts.copy(), np.zeros(len(starts), bool)
    going = np.arange(0 if target.level is None else len(starts))
    damping, last_moves = np.ones((len(starts), 1)), np.zeros(starts.shape)
    for _ in range(_MOST_STEPS):
        if not len(going) or passed(deadline):
            break
        around = points[going, None] + _DIFFERENCE * np.vstack([np.zeros(size), np.eye(size)])
        margins = target.scores(target.inputs.from_normal(around.reshape(-1, size))).reshape(len(going), -1)
        slopes = (margins[:, 1:] - margins[:, :1]) / _DIFFERENCE
        reach = (np.sum(slopes * points[going], axis=1) - margins[:, 0] + target.level) / np.sum(slopes**2, axis=1)
        moves = reach[:, None] * slopes - points[going]
        has_overshot = np.sum(moves * last_moves[going], axis=1) < -0.5 * np.sum(last_moves[going] ** 2, axis=1)
        damping[going[has_overshot]] /= 2
        points[going], last_moves[going] = points[going] + damping[going] * moves, moves
        has_settled[going] = _lengths(moves) < _SETTLED
        going = going[~has_settled[going] & (_lengths(points[going]) < 40)]
    points = np.where(has_settled[:, None], points, starts)
    has_settled &= _fails(target, points * (1 + _SETTLED)) & (_lengths(points) < _lengths(starts) + 1e-3)
    return np.where(has_settled[:, None], points, starts), has_settled


def _by_trials(target: Target, points: np.ndarray, random: np.random.Generator, deadline: float) -> np.ndarray:
    """For a corner, a cliff or a boolean. Each moves to the nearest of some random points about it that fail."""
    points, rows, strides = points.copy(), np.arange(len(points)), np.full(len(points), 0.5)
    for _ in range(_ROUNDS):
        if passed(deadline):
            break
        noise = random.standard_normal((len(rows), _TRIALS, points.shape[1])) * (points != 0)[:, None]
        trials = points[:, None] + strides[:, None, None] * noise
        # Only a trial that is nearer to the origin is of use. Along a flat edge it can be but little nearer.
        gains = np.minimum(
            strides[:, None] * 10 ** random.uniform(-2.5, 0, trials.shape[:2]), _lengths(points)[:, None]
        )
        trials *= ((_lengths(points)[:, None] - gains) / _lengths(trials))[..., None]
        gains = np.where(_fails(target, trials), gains, 0)
        best, has_gained = gains.argmax(axis=1), gains.any(axis=1)
        points[has_gained] = trials[rows, best][has_gained]
        strides *= np.where(has_gained, 1.0, 0.6)
    return _pulled_in(target, points)
