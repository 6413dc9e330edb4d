"""Design points: where a region of the event is nearest to the origin of standard normal space, and so likeliest.

Hasofer, Lind, Rackwitz and Fiessler's iteration jumps to the nearest point of the tangent plane. Here the planes are
kept while they cut points off, as in Kelley's method, so that it settles in a corner too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from jaxrare.families.static.coverage.listing import Evaluator
from jaxrare.families.static.coverage.subset import Task, distance_of

# Particles have common ancestors, so about this many count as one.
RELATIVES = 4


@dataclass(frozen=True)
class _Tuning:
    # The step of a finite difference; and the distance, the change and the steps at which the iteration ends.
    difference: float = 1e-7
    on_boundary: float = 1e-6
    settled: float = 1e-4
    most_steps: int = 80
    # A point is a design point if the planes of points this near to it leave none that is this much nearer to the
    # origin.
    neighbourhood: float = 2e-3
    tolerance: float = 1e-3
    # A ray is tried at so many points, up to this many times a mean.
    ray_points: int = 96
    outward: int = 2
    # Sequential quadratic programming takes time with the cube of the inputs.
    most_for_sqp: int = 400
    # A group is halved while its variance in some direction is above this, beyond what its few points explain.
    widest: float = 2.5
    depth: int = 4
    fewest: int = 24


_TUNING = _Tuning()


class Nearest(NamedTuple):
    """The nearest point that was found, which is a design point only if that `is_shown`."""

    scores: np.ndarray
    is_shown: bool


class _Plane(NamedTuple):
    """The region lies where normal · z ≥ offset."""

    normal: np.ndarray
    offset: float


class Region:
    """The part of the event within the branch of a `task`."""

    def __init__(self, evaluator: Evaluator, task: Task) -> None:
        self._evaluator, self._task = evaluator, task

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Positive outside. Inside they are negative, or 0 for a boolean."""
        found = self._evaluator(self._task.branch, points)
        outside = distance_of(np, found, self._task.unit, True)
        return np.where(outside > 0, outside, found.shortfall / self._task.unit)

    def entries(self, groups: Sequence[np.ndarray]) -> np.ndarray:
        """For each group of the region's points, where a ray from the origin toward them enters the region.

        The ray through their mean has far less noise than that through any one of them, but may miss.
        """
        likeliest = np.array([scores[np.sum(scores**2, axis=1).argmin()] for scores in groups])
        means = np.array([scores.mean(axis=0) for scores in groups])
        way = np.linspace(0, 1, _TUNING.ray_points)[:, None]
        rays = np.concatenate([way * likeliest[:, None], way * _TUNING.outward * means[:, None]], axis=1)
        lengths = np.where(self.distances(rays) <= 0, np.linalg.norm(rays, axis=2), np.inf)
        # The end of the first ray is in the region, whatever rounding says.
        lengths[:, _TUNING.ray_points - 1] = np.linalg.norm(likeliest, axis=1)
        return rays[np.arange(len(rays)), lengths.argmin(axis=1)]

    def slopes_down(self, entries: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Whether the boundary falls from each of the `entries` to the design point in its row, with no ridge between
        them (the hill-valley test of Ursem, 1999).
        """
        high, low = (np.linalg.norm(each, axis=1, keepdims=True) for each in (entries, points))
        way = np.linspace(0, 0.9, 16)[:, None, None]
        chords, radii = (1 - way) * entries + way * points, (1 - way) * high + way * low
        arcs = (1 + _TUNING.neighbourhood) * radii * chords / np.linalg.norm(chords, axis=2, keepdims=True)
        return np.all(self.distances(arcs) <= 0, axis=0) & (low <= high)[:, 0]

    def leads_on(self, point: np.ndarray) -> bool:
        """Whether the boundary has a slope at this point, and comes nearer to the origin beside it."""
        distance, plane = self._plane(point * (1 - _TUNING.neighbourhood / np.linalg.norm(point)))
        return plane is not None and distance <= 2 * _TUNING.neighbourhood and not self._is_design_point(point)

    def nearest(self, entry: np.ndarray, persists: bool) -> Nearest:
        """One that `persists` tries a second and dearer method."""
        if not entry.any():
            return Nearest(entry, True)
        found = self._settled((1 - _TUNING.outward / _TUNING.ray_points) * entry, entry)
        if found is None and persists and len(entry) <= _TUNING.most_for_sqp:
            found = self._settled(self._by_sqp(entry), entry)
        return Nearest(entry, False) if found is None else Nearest(found, True)

    def _slope(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        around = self.distances(point + _TUNING.difference * np.vstack([np.zeros(len(point)), np.eye(len(point))]))
        return float(around[0]), (around[1:] - around[0]) / _TUNING.difference

    def _plane(self, point: np.ndarray) -> tuple[float, _Plane | None]:
        """How far outside the point is, by its tangent plane; and that plane, if there is a slope."""
        distance, slope = self._slope(point)
        if not 0 < (steepness := float(np.linalg.norm(slope))) < np.inf:
            return distance, None
        return distance / steepness, _Plane(-slope / steepness, (distance - slope @ point) / steepness)

    def _settled(self, point: np.ndarray, rival: np.ndarray) -> np.ndarray | None:
        """The design point that the planes lead to, if it is no farther out than the `rival`."""
        planes = list[_Plane]()
        for _ in range(_TUNING.most_steps):
            distance, plane = self._plane(point)
            # Where the function jumps at the boundary, it has no slope inside.
            is_settled = distance <= 0 if plane is None else abs(distance) < _TUNING.on_boundary and len(planes) > 1
            if planes and is_settled:
                break
            # Planes that led to a point well inside have cut off some of the region.
            planes = [*planes * (distance > 0), plane] if plane else []
            point, before = _nearest_within(planes) if plane else 0.98 * point, point
            if not np.linalg.norm(point) < 40 or np.linalg.norm(point - before) < _TUNING.settled:
                break
        is_nearer = np.linalg.norm(point) < np.linalg.norm(rival) + _TUNING.tolerance
        return point if is_nearer and self._is_design_point(point) else None

    def _is_design_point(self, point: np.ndarray) -> bool:
        """Whether it lies on the boundary, and each way toward the origin leaves the region (Clarke's condition)."""
        planes, toward, length = list[_Plane](), 0 * point, np.linalg.norm(point)
        for _ in range(_TUNING.most_steps):
            distance, plane = self._plane(
                point + _TUNING.neighbourhood * (toward - point) / np.linalg.norm(toward - point)
            )
            if plane is None or distance > 2 * _TUNING.neighbourhood:
                return False
            planes.append(plane)
            if not np.linalg.norm(toward := _nearest_within(planes)) < length - _TUNING.tolerance:
                return bool(np.linalg.norm(toward) < length + _TUNING.tolerance)
        return False

    def _by_sqp(self, start: np.ndarray) -> np.ndarray:
        """For a boundary that is too curved for its planes."""
        inside = {"type": "ineq", "fun": lambda z: -self.distances(z[None]), "jac": lambda z: -self._slope(z)[1][None]}
        options = {"maxiter": 2 * _TUNING.most_steps, "ftol": 1e-9}
        return minimize(
            lambda z: (z @ z / 2, z), start, jac=True, method="SLSQP", constraints=inside, options=options
        ).x


def _nearest_within(planes: list[_Plane]) -> np.ndarray:
    """The point of least length on the right side of all, by Lawson and Hanson's least distance programming."""
    table = np.array([[*plane.normal, plane.offset] for plane in planes]).T
    wanted = np.append(np.zeros(len(table) - 1), 1.0)
    residual = table @ nnls(table, wanted, maxiter=100 * len(planes))[0] - wanted
    return -residual[:-1] / residual[-1]


def clusters_of(scores: np.ndarray, depth: int = _TUNING.depth) -> list[np.ndarray]:
    """The places of each group's points. Within a half-space, no direction has a variance above 1."""
    everyone = np.arange(len(scores))
    if not depth or len(scores) < 2 * _TUNING.fewest:
        return [everyone]
    centred = scores - scores.mean(axis=0)
    # Power iteration, from the point that lies farthest out.
    direction = centred[np.sum(centred**2, axis=1).argmax()]
    for _ in range(20):
        direction = centred.T @ (centred @ direction)
        direction /= max(np.linalg.norm(direction), 1e-300)
    along, noise = centred @ direction, (1 + math.sqrt(RELATIVES * scores.shape[1] / len(scores))) ** 2
    if along.var() < _TUNING.widest + noise - 1:
        return [everyone]
    # Two means along that direction, so that a small far group is not cut from a large one at the large one's middle.
    middle = (along.min() + along.max()) / 2
    for _ in range(10):
        middle = (along[along <= middle].mean() + along[along > middle].mean()) / 2
    halves = everyone[along <= middle], everyone[along > middle]
    return [half[group] for half in halves for group in clusters_of(scores[half], depth - 1)]
