"""What a result says of the regions in which a static model fails."""

from dataclasses import dataclass
from itertools import compress

import jax
import numpy as np

from jaxrare.families.static.coverage.branches import Branch
from jaxrare.families.static.coverage.check import Searched
from jaxrare.families.static.coverage.design_points import Nearest, Region, clusters_of
from jaxrare.families.static.coverage.search import FunctionSearch
from jaxrare.families.static.coverage.subset import pilot_task
from jaxrare.families.static.fitting import Target, target_of
from jaxrare.families.static.mixture import evenly
from jaxrare.families.static.model import Static, form_of, input_names
from jaxrare.hardware.clock import Clock
from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.peers import passed

# A region with less of the probability is left out.
_LEAST_SHARE = 1e-3
# Points nearer than this to each other are one, and so is a start that is this near to lying behind a design point.
_SAME = 0.5
# In the sample that weighs several regions. One with fewer effective hits there is weighed by the search's particles.
_POINTS, _ENOUGH_HITS = 20_000, 100
# The numbers in one step for all the regions, which limits how many are followed.
_MOST_NUMBERS = 5e6
# The starts from which no design point is found, before the rest are given up.
_MOST_FAILURES = 4

# A group of particles, and where a ray toward them enters their region.
_Start = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class FailureRegion:
    """`point` has the inputs at its likeliest point in standard normal space, where the scores are `normals`.

    `reliability_index` is that point's distance from the origin, and `share` the region's part of the probability.
    """

    point: dict[str, float]
    normals: list[float]
    reliability_index: float
    share: float


def failure_regions(model: Static, searched: Searched, clock: Clock, deadline: float) -> list[FailureRegion] | None:
    """None for an expectation, or if the search saw nothing fail. A region is left out unless its point is shown to be
    its likeliest, which takes a slope in every input.
    """
    if not form_of(model).is_probability or not searched.search.parts:
        return None
    with jax.enable_x64(), np.errstate(all="ignore"):
        target = target_of(model, clock)
        nearest = [] if target.inputs.is_discrete else _distinct(target, _nearest_points(searched.search, deadline))
        if not any(each.is_shown for each in nearest):
            return []
        points = np.array([each.scores for each in nearest])
        _, values = target.evaluate(target.inputs.from_normal(points))
        shares = _shares(target, searched, points)
    regions = [
        FailureRegion(
            dict(zip(input_names(model), value.tolist(), strict=True)), point.tolist(), _length(point), float(share)
        )
        for (point, is_shown), value, share in zip(nearest, values, shares, strict=True)
        if is_shown and share >= _LEAST_SHARE
    ]
    return sorted(regions, key=lambda region: -region.share)


def _nearest_points(search: FunctionSearch, deadline: float) -> list[Nearest]:
    """From each group of the search's particles, the largest first, unless a design point so far accounts for it."""
    found, whole = list[Nearest](), Region(search.evaluator, pilot_task(Branch()))
    for part in sorted(search.parts, key=lambda part: -part.subset_run.log_estimate):
        task, scores = part.subset_run.task, part.subset_run.scores
        # Where the end of a range begins is no boundary of the event.
        region = whole if task.branch.threshold else Region(search.evaluator, task)
        groups = [scores[places] for places in sorted(clusters_of(scores), key=len, reverse=True)]
        waiting = list(zip(groups, region.entries(groups), strict=True))
        while waiting := _not_accounted_for(waiting, region, found):
            failures = sum(not each.is_shown for each in found)
            if passed(deadline) or failures > _MOST_FAILURES or len(found) * scores.shape[1] ** 2 > _MOST_NUMBERS / 10:
                # These keep their shares from the regions that are reported.
                found += [Nearest(entry, False) for _, entry in waiting]
                break
            _, entry = waiting.pop(0)
            nearest = region.nearest(entry, persists=not failures)
            # A branch may end where the event goes on.
            if part.source and nearest.is_shown and whole.leads_on(nearest.scores):
                nearest = whole.nearest(nearest.scores, persists=not failures)
            found.append(nearest)
    return found


def _not_accounted_for(waiting: list[_Start], region: Region, found: list[Nearest]) -> list[_Start]:
    """Those that neither lie behind a design point nor slope down to one."""
    shown = np.array([each.scores for each in found if each.is_shown])
    if not len(shown):
        return waiting
    waiting = [(group, entry) for group, entry in waiting if np.median(_depths(group, shown).max(axis=1)) < -_SAME]
    if not waiting:
        return []
    entries = np.array([entry for _, entry in waiting])
    slopes_down = region.slopes_down(entries, shown[_depths(entries, shown).argmax(axis=1)])
    return list(compress(waiting, ~slopes_down))


def _distinct(target: Target, nearest: list[Nearest]) -> list[Nearest]:
    """A point is not its region's likeliest if the straight way to a nearer one lies within the event."""
    kept, way = list[Nearest](), np.linspace(0.02, 0.98, 25)[:, None]
    for each in sorted(nearest, key=lambda each: _length(each.scores) - 0.01 * each.is_shown):
        if len(others := np.array([other.scores for other in kept if other.is_shown or each.is_shown])):
            between = 1.001 * (each.scores + way * (others[:, None] - each.scores)).reshape(-1, len(each.scores))
            fails = target.log_payoffs(target.inputs.from_normal(between)).reshape(len(others), -1) > ZERO
            if fails.all(axis=1).any() or np.linalg.norm(others - each.scores, axis=1).min() < _SAME:
                continue
        kept.append(each)
    return kept


def _shares(target: Target, searched: Searched, points: np.ndarray) -> np.ndarray:
    """A failure belongs to the region that it is deepest in."""
    if len(points) == 1:
        return np.ones(1)

    def by_region(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(_depths(scores, points).argmax(axis=1), weights, len(points))

    log_unit, inputs = searched.search.log_largest, target.inputs
    rough = sum(
        by_region(owner.scores, np.full(len(owner.scores), owner.portion / len(owner.scores)))
        * np.exp(owner.part.subset_run.log_estimate - log_unit)
        for owner in searched.owners
        if len(owner.scores)
    )
    centred = evenly(inputs, inputs.supported(inputs.from_normal(points)))
    sample = target.weigh(centred, np.random.default_rng(0), min(_POINTS, int(_MOST_NUMBERS) // inputs.size))
    fails = sample.log_weights > ZERO
    scores, weights = inputs.to_normal(sample.points[fails]), np.exp(sample.log_weights[fails] - log_unit) / len(fails)
    masses = by_region(scores, weights)
    masses = np.where(masses**2 > _ENOUGH_HITS * by_region(scores, weights**2), masses, rough)
    return masses / masses.sum()


def _depths(scores: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far each of the `scores` lies beyond the tangent plane at each of the `points`."""
    lengths = np.linalg.norm(points, axis=1)
    return scores @ points.T / np.maximum(lengths, 1e-9) - lengths


def _length(point: np.ndarray) -> float:
    return float(np.linalg.norm(point))
