"""A value function of the gap's level and the time left, with a linear correction; and paths that follow p·v.

log v = table[disjunct, time, level] + Σ shape(level) · slopes · features. The shapes let the correction differ between
the basin, where paths spend their time, and the stages of the climb.
"""

from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.analysis.lookahead import Lookahead
from jaxrare.families.markov.expressions.stacked import Values
from jaxrare.families.markov.questions.functional import Readings, Schedule, are_valid, read
from jaxrare.families.markov.samplers.lanewise import KERNEL, row_for_each, total_of
from jaxrare.families.markov.samplers.tilting import Jump, jump, tilted
from jaxrare.hardware.backends import stored
from jaxrare.numerics.arrays import Count, Scalar
from jaxrare.numerics.streams import Stream, path_seeds, stream_at
from jaxrare.numerics.vectorised import quick_log
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING

SHAPES = 4
_RATE_LEEWAY = 1.25
# What paths do: head for the target; add up their time in it until they stop; run until their time is up; or follow a
# functional to its end.
CLIMB, SOJOURN, DRIFT, FOLLOW = range(4)


class Particles(NamedTuple):
    """Each array has a last axis for the paths. `earned` is the time that one has spent `inside`, or its reward.

    `log_boost` tells how much likelier the defensive mixture has made the path. It pauses once the log of its weight
    times v is above its `ceiling`.
    """

    state: Any
    disjunct: Any
    left: Any
    log_weight: Any
    status: Any
    inside: Any
    earned: Any
    log_boost: Any
    ceiling: Any

    @property
    def size(self) -> int:
        return len(self.disjunct)

    def take(self, index: np.ndarray) -> "Particles":
        return Particles(*(each.take(index, axis=-1) for each in self))


class ParticleInfo(NamedTuple):
    """Where each path is. `credit` is its disjunct's share of a hit there."""

    level: Any
    log_value: Any
    credit: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Guide:
    """The first axis of an array is for the disjuncts. `edges` has the least time left in each row of `log_values`.

    `climbing` is near 0 in the `basin`, and near 1 at levels from which a hit is far likelier. To explore, paths may be
    discounted at a rate in place of a time bound, and progress may be given a `least_progress` of the probability. A
    defensive mixture spreads its `defensive_share` equally over the enabled transitions, as a floor under each one's
    probability. With a `schedule`, the rules have the readings of a path functional.
    """

    ahead: Lookahead
    log_values: Any
    edges: Any
    climbing: Any
    basin: Any
    slopes: Any
    discount: Any
    defensive_share: Any
    least_progress: Scalar
    timed: Any
    task: Count
    in_steps: bool = field(metadata={"static": True})
    schedule: Schedule | None = None

    @property
    def levels(self) -> int:
        return self.log_values.shape[2]

    def level_of(self, xp: ModuleType, gap: Any) -> Any:
        """0 just at the target."""
        return xp.minimum(xp.ceil(gap - 1e-3), self.levels - 1).astype("int32")


def shapes_at(xp: ModuleType, level: Any, climbing: Any, basin: Any) -> list[Any]:
    """At the target all are 0, since v is 1 there."""
    near, short = 1 - xp.minimum(level.astype("float32") / basin, 1), (level > 0).astype("float32")
    rising = climbing * short
    return [short - rising, rising, rising * near, rising * near * near]


class _View:
    """The guide as some paths see it."""

    def __init__(self, guide: Guide, paths: Particles) -> None:
        self._guide, self._disjunct, ahead = guide, paths.disjunct, guide.ahead
        self.values: Values = ahead.rules.values(KERNEL, paths.state)
        gap, self._gaps_after = ahead.own_gap(self.values, paths.disjunct)
        self.level = stored(guide.level_of(jnp, gap))
        self.row = stored(jnp.maximum(jnp.sum(guide.edges[:, None] < paths.left, axis=0, dtype=jnp.int32) - 1, 0))
        if ahead.disjuncts == 1:
            self._slopes = guide.slopes[0][..., None]
        else:
            own = (jnp.arange(ahead.disjuncts, dtype=jnp.int32)[:, None] == paths.disjunct).astype(jnp.float32)
            self._slopes = jnp.tensordot(guide.slopes, own, (0, 0), precision="highest")
        features = stored(ahead.features(self.values))
        self._sums = [total_of(slopes * features) for slopes in self._slopes]
        self.log_value = self._log_value(self.level, self._sums)

    def successors(self) -> tuple[Array, Array]:
        """For each transition, the level and log v after it."""
        ahead, level = self._guide.ahead, stored(self._guide.level_of(jnp, self._gaps_after))
        changes = ahead.feature_changes(self.values)
        steps = (ahead.weighted_changes(self.values, changes, slopes) for slopes in self._slopes)
        return level, self._log_value(level, [total + step for total, step in zip(self._sums, steps, strict=True)])

    def _log_value(self, level: Array, sums: list[Array]) -> Array:
        guide, disjunct = self._guide, self._disjunct
        rows = guide.log_values.shape[1]
        table = _looked_up(guide.log_values, (disjunct * rows + self.row) * guide.levels + level)
        shapes = shapes_at(
            jnp, level, _looked_up(guide.climbing, disjunct * guide.levels + level), stored(guide.basin[disjunct])
        )
        return stored(sum((shape * total for shape, total in zip(shapes, sums, strict=True)), table))


def _looked_up(table: Any, index: Array) -> Array:
    return stored(table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False))


def _stepped(guide: Guide, view: _View, paths: Particles, stream: Stream) -> Particles:
    ahead, climbs = guide.ahead, guide.task == CLIMB
    weights, (level, log_value) = stored(view.values.rows("weights", "float64")), view.successors()
    if ahead.structure.is_discrete:
        # As rates, these give the same long-run shares.
        weights = stored(weights / jnp.maximum(total_of(weights), 1e-300))
    shares = tilted(weights, jnp.where(climbs, log_value - view.log_value, 0), climbs & ahead.is_blocked(view.values))
    shares = lax.cond(guide.least_progress > 0, partial(_pushed, guide, level < view.level), lambda x: x, shares)
    fastest = jnp.where(guide.timed & climbs, _fastest_rate(total_of(weights), view.level, paths.left), jnp.inf)
    is_defensive = climbs | paths.inside
    guided, shares = _tamed(shares, fastest, jnp.where(is_defensive, guide.defensive_share[paths.disjunct], 0.0))
    edge = jnp.where(climbs, guide.edges[view.row], 0.0)
    hold, readings = paths.left - edge, None
    if guide.schedule is not None:
        readings = read(stored(view.values.rows("readings", "float64")))
        hold = jnp.where(guide.task == FOLLOW, guide.schedule.terms(jnp, paths.left, readings).limit, hold)
    taken = jump(ahead.rules, view.values, weights, shares, stream, guide.timed, paths.left, hold)
    # Exactly at the edge, so that rounding leaves no sliver of a row.
    left = jnp.where(guide.timed & (taken.chosen == len(weights)), jnp.minimum(taken.left, edge), taken.left)

    is_stuck = ~view.values.rows("moving", "bool")[0]
    sojourning = jnp.where(is_stuck, INVALID, jnp.where(taken.status == HIT, RUNNING, taken.status))
    drifting = jnp.where(taken.status == INVALID, INVALID, jnp.where((left > 0) & ~is_stuck, RUNNING, MISS))
    status = jnp.where(climbs, taken.status, jnp.where(guide.task == SOJOURN, sojourning, drifting)).astype(jnp.int32)
    discounted = jnp.log1p(guide.discount[paths.disjunct] / jnp.maximum(taken.rate, 1e-300))
    usual, raised = (row_for_each(each, taken.chosen) for each in (guided, shares))
    took_the_floor = (taken.chosen < len(weights)) & (raised > usual)
    moved = Particles(
        jnp.where(stored(status == INVALID), paths.state, taken.after),
        paths.disjunct,
        left - (guide.in_steps & climbs),
        paths.log_weight + taken.log_ratio - discounted,
        status,
        taken.status == HIT,
        paths.earned + jnp.where(paths.inside, 1 / taken.rate, 0.0),
        paths.log_boost + quick_log(jnp.where(took_the_floor, raised / usual, 1.0)),
        paths.ceiling,
    )
    return (
        moved
        if readings is None
        else _earning(guide, paths, moved, taken, readings, is_stuck | (taken.chosen == len(weights)))
    )


def _earning(
    guide: Guide, paths: Particles, moved: Particles, taken: Jump, readings: Readings, stays: Array
) -> Particles:
    """A step as a path functional, or a long-run reward, has it. A path that `stays` has made no jump."""
    assert guide.schedule is not None
    follows, terms = guide.task == FOLLOW, guide.schedule.terms(jnp, paths.left, readings)
    stay = jnp.where(stays, jnp.inf, 1.0 if guide.ahead.structure.is_discrete else taken.exposure)
    earned = paths.earned + jnp.where(follows, terms.earned(jnp, stay), readings.earning / taken.rate)
    status = jnp.where(follows & (taken.status != INVALID), jnp.where(terms.ends(stay), MISS, RUNNING), moved.status)
    is_summing = follows | (guide.task == SOJOURN)
    status = stored(
        jnp.where(is_summing & ~(are_valid(readings) & (earned < jnp.inf)), INVALID, status).astype(jnp.int32)
    )
    return moved._replace(
        state=jnp.where(status == INVALID, paths.state, moved.state),
        left=jnp.where(follows, paths.left - jnp.where(stays, 0.0, stay), moved.left),
        log_weight=jnp.where(follows & stays & (terms.limit == jnp.inf), paths.log_weight, moved.log_weight),
        status=status,
        earned=jnp.where(is_summing, earned, 0.0),
    )


def _fastest_rate(rate: Array, level: Array, left: Array) -> Array:
    """Under an exact v a state is left at its own `rate` plus the growth of log v with time, at most about level/left.

    A faster rate comes from a v that is too low there, and gives a long stay a weight of infinite variance.
    """
    return _RATE_LEEWAY * rate + (level + 1) / left


def _tamed(shares: Array, most: Array, defensive_share: Array) -> tuple[Array, Array]:
    """The shares with a total of at `most` this; and the same with the defensive floor."""
    total, enabled = total_of(shares), total_of(jnp.where(shares > 0, 1.0, 0.0))
    factor = stored(jnp.where(total > most, most / total, 1.0))
    floor = stored(defensive_share * factor * total / jnp.maximum(enabled, 1))
    return shares * factor, stored(jnp.where(shares > 0, jnp.maximum(shares * factor, floor), 0.0))


def _pushed(guide: Guide, nearer: Array, shares: Array) -> Array:
    progress = total_of(jnp.where(nearer, shares, 0.0))
    factor = jnp.where(progress > 1e-250, jnp.maximum(guide.least_progress * total_of(shares) / progress, 1), 1.0)
    return jnp.where(nearer, shares * stored(factor), shares)


@jax.jit
def advance(
    guide: Guide, paths: Particles, key_data: Array, first: Count, steps: Count
) -> tuple[Particles, ParticleInfo, Any]:
    """Up to `steps` more for each path, and how many were taken in all. The paths are numbered from `first`."""
    seeds = path_seeds(key_data, first + jnp.arange(paths.size))

    def step(loop: tuple[Array, Particles, Array, Array]) -> tuple[Array, Particles, Array, Array]:
        time, paths, taken, _ = loop
        view = _View(guide, paths)
        moves = stored((paths.status == RUNNING) & ~(paths.log_weight + view.log_value > paths.ceiling))
        new = _stepped(guide, view, paths, stream_at(seeds, jnp.full(paths.size, time)))
        paths = jax.tree.map(partial(jnp.where, moves), new, paths)
        return time + 1, paths, taken + moves, jnp.any(moves & (paths.status == RUNNING))

    def goes_on(loop: tuple[Array, Particles, Array, Array]) -> Array:
        return (loop[0] < steps) & loop[3]

    first_loop = jnp.int32(0), paths, jnp.zeros(paths.size, jnp.int32), jnp.bool_(True)
    _, paths, taken, _ = lax.while_loop(goes_on, step, first_loop)
    view = _View(guide, paths)
    return paths, ParticleInfo(view.level, view.log_value, guide.ahead.credit(view.values, paths.disjunct)), taken.sum()


def blank_guide(ahead: Lookahead, edges: np.ndarray, in_steps: bool, schedule: Schedule | None = None) -> Guide:
    """v is 1 everywhere, and there is no time bound."""
    disjuncts, levels = ahead.disjuncts, min(2 * int(ahead.first_gaps.max()) + 16, 1024)
    shapes = (disjuncts, len(edges), levels), (disjuncts, levels), (disjuncts, SHAPES, ahead.feature_count)
    log_values, climbing, slopes = (np.zeros(shape, np.float32) for shape in shapes)
    unsteered = np.zeros(disjuncts), np.zeros(disjuncts), np.float64(0), np.bool_(False), np.int32(CLIMB)
    return Guide(
        ahead, log_values, edges, climbing, np.ones(disjuncts, np.float32), slopes, *unsteered, in_steps, schedule
    )
