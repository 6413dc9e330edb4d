"""A value function of the gap's level and the time left, with a linear correction; and paths that follow p·v.

log v = table[disjunct, time, level] + Σ shape(level) · slopes · features. The shapes let the correction differ between
the basin, where paths spend their time, and the stages of the climb.
"""

from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.analysis.lanewise import KERNEL, Packed, row_for_each, total_of
from jaxrare.families.markov.analysis.lookahead import Lookahead
from jaxrare.families.markov.expressions.stacked import Values
from jaxrare.families.markov.questions.functional import Readings, Schedule, are_valid, read
from jaxrare.families.markov.samplers.wide_sampler import Jump, jump, tilted
from jaxrare.hardware.backends import stored
from jaxrare.numerics.arrays import Scalar, quick_log
from jaxrare.numerics.streams import Stream, splitmix, stream_at
from jaxrare.paths.runner import InvalidPathError
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING
from jaxrare.smc.particles import Fault

SHAPES = 4
# What a path may do after its hit: add up its time in the target until it stops, or follow a functional to its end.
SOJOURN, FOLLOW = "sojourn", "follow"
# The paths that are stepped together on a CPU, so that their arrays stay in the cache.
CPU_LANES = 256
# A weight window reaches this factor to either side.
WINDOW = 2.0
# A table's rows are 1/32 of the bound wide, and narrower toward its end: four to each halving of the time left.
TICKS = 2**15
EDGE_TICKS = np.array([0, *(k << shift for shift in range(10) for k in (4, 5, 6, 7)), *range(2**12, TICKS + 1, 2**10)])


@dataclass(frozen=True)
class _Tuning:
    # A state may be left this many times faster than the model leaves it.
    rate_leeway: float = 1.25
    # While exploring, progress gets at least this share of the probability.
    least_progress: float = 0.1
    # After a hit, a path takes about this many defensive steps within the target while its age doubles from the first.
    defensive_steps_within: float = 0.2
    first_age: int = 16


_TUNING = _Tuning()


class AfterHit(NamedTuple):
    """For a path that `has_hit`, `age` steps ago. `earned` is the time that it has spent `inside`, or its reward."""

    has_hit: Any
    age: Any
    inside: Any
    earned: Any


class Paths(NamedTuple):
    """Each array has a last axis for the paths. `log_boost` tells how much likelier the defensive mixture has made one.

    A path pauses once the log of its weight times v is above its `ceiling`.
    """

    state: Any
    disjunct: Any
    left: Any
    log_weight: Any
    status: Any
    log_boost: Any
    ceiling: Any
    later: AfterHit | None


class PathInfo(NamedTuple):
    """Where each path is. `credit` is its disjunct's share of a hit there."""

    level: Any
    log_value: Any
    credit: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Guide:
    """The first axis of an array is for the disjuncts. `edges` has the least time left in each row of `log_values`.

    `climbing` is near 0 in the `basin`, and near 1 at levels from which a hit is far likelier. While it `explores`,
    paths are discounted at a rate in place of a time bound, and progress is pushed. A defensive mixture spreads its
    `defensive_share` equally over the enabled transitions, as a floor under each one's probability. Paths may have a
    task `afterward`. With a `schedule`, the rules have the readings of a path functional.
    """

    ahead: Lookahead
    log_values: Any
    edges: Any
    climbing: Any
    basin: Any
    slopes: Any
    discount: Any
    defensive_share: Any
    horizon: Scalar
    in_steps: bool = field(metadata={"static": True})
    timed: bool = field(metadata={"static": True})
    explores: bool = field(default=False, metadata={"static": True})
    afterward: str | None = field(default=None, metadata={"static": True})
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

    def __init__(self, guide: Guide, paths: Paths) -> None:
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


def started(guide: Guide, states: Array, disjunct: Array, log_weights: Array) -> Paths:
    """`states` has a column for each path."""
    zeros, nowhere = jnp.zeros_like(log_weights), jnp.zeros(len(log_weights), bool)
    later = None if guide.afterward is None else AfterHit(nowhere, zeros, nowhere, zeros)
    status = jnp.full(len(log_weights), RUNNING, jnp.int32)
    return Paths(states, disjunct, zeros + guide.horizon, log_weights, status, zeros, zeros + jnp.inf, later)


def model_weights(ahead: Lookahead, values: Values) -> Array:
    """A DTMC's are probabilities. As rates, those give the same long-run shares."""
    weights = stored(values.rows("weights", "float64"))
    return stored(weights / jnp.maximum(total_of(weights), 1e-300)) if ahead.structure.is_discrete else weights


def _stepped(guide: Guide, view: _View, paths: Paths, stream: Stream) -> Paths:
    ahead, later = guide.ahead, paths.later
    is_steered = np.True_ if later is None else ~later.has_hit
    weights, (level, log_value) = model_weights(ahead, view.values), view.successors()
    shares = tilted(
        weights, jnp.where(is_steered, log_value - view.log_value, 0), is_steered & ahead.is_blocked(view.values)
    )
    if guide.explores:
        shares = _pushed(level < view.level, shares)
    fastest = jnp.where(guide.timed & is_steered, _fastest_rate(total_of(weights), view.level, paths.left), jnp.inf)
    defensive_share = guide.defensive_share[paths.disjunct]
    if later is not None:
        within = later.inside * _TUNING.defensive_steps_within / (later.age + _TUNING.first_age)
        defensive_share = jnp.where(is_steered, defensive_share, within)
    guided, shares = _tamed(shares, fastest, defensive_share)

    edge, timed, readings = guide.edges[view.row], guide.timed & is_steered, None
    hold = paths.left - edge
    if guide.schedule is not None:
        readings = read(stored(view.values.rows("readings", "float64")))
        if guide.afterward == FOLLOW:
            hold = jnp.where(is_steered, hold, guide.schedule.terms(jnp, paths.left, readings).limit)
            timed = jnp.where(is_steered, guide.timed, not ahead.structure.is_discrete)
    taken = jump(ahead.rules, view.values, weights, shares, stream, timed, paths.left, hold)
    has_waited = taken.chosen == len(weights)
    # Exactly at the edge, so that rounding leaves no sliver of a row.
    left = jnp.where(timed & has_waited, jnp.minimum(taken.left, edge), taken.left)

    log_weight = paths.log_weight + taken.log_ratio
    if guide.explores:
        log_weight -= jnp.log1p(guide.discount[paths.disjunct] / jnp.maximum(taken.rate, 1e-300))
    usual, raised = (row_for_each(each, taken.chosen) for each in (guided, shares))
    log_boost = paths.log_boost + quick_log(jnp.where(~has_waited & (raised > usual), raised / usual, 1.0))
    moved = paths._replace(left=left - guide.in_steps, log_weight=log_weight, status=taken.status, log_boost=log_boost)
    if later is not None:
        is_stuck = ~view.values.rows("moving", "bool")[0]
        followed = _after_hit(guide, paths, moved, taken, readings, is_stuck, has_waited)
        moved = jax.tree.map(partial(jnp.where, is_steered), moved._replace(state=None), followed._replace(state=None))
    status = stored(moved.status.astype(jnp.int32))
    return moved._replace(state=jnp.where(stored(status == INVALID), paths.state, taken.after), status=status)


def _after_hit(
    guide: Guide, paths: Paths, moved: Paths, taken: Jump, readings: Readings | None, is_stuck: Array, has_waited: Array
) -> Paths:
    """The same step, for a path that adds up its time, its reward or a path functional."""
    later, left, log_weight = cast(AfterHit, paths.later), paths.left, moved.log_weight
    if guide.afterward == SOJOURN:
        earned = (later.inside if readings is None else readings.earning) / taken.rate
        status = jnp.where(is_stuck, INVALID, jnp.where(taken.status == HIT, RUNNING, taken.status))
    else:
        assert guide.schedule is not None and readings is not None
        terms, stays = guide.schedule.terms(jnp, left, readings), is_stuck | has_waited
        stay = jnp.where(stays, jnp.inf, 1.0 if guide.ahead.structure.is_discrete else taken.exposure)
        earned, left = terms.earned(jnp, stay), left - jnp.where(stays, 0.0, stay)
        status = jnp.where(taken.status == INVALID, INVALID, jnp.where(terms.ends(stay), MISS, RUNNING))
        log_weight = jnp.where(stays & (terms.limit == jnp.inf), paths.log_weight, log_weight)
    later = AfterHit(later.has_hit, later.age + 1, taken.status == HIT, later.earned + earned)
    if readings is not None:
        status = jnp.where(are_valid(readings) & (later.earned < jnp.inf), status, INVALID)
    return moved._replace(left=left, log_weight=log_weight, status=status, later=later)


def _fastest_rate(rate: Array, level: Array, left: Array) -> Array:
    """Under an exact v a state is left at its own `rate` plus the growth of log v with time, at most about level/left.

    A faster rate comes from a v that is too low there, and gives a long stay a weight of infinite variance.
    """
    return _TUNING.rate_leeway * rate + (level + 1) / left


def _tamed(shares: Array, most: Array, defensive_share: Array) -> tuple[Array, Array]:
    """The shares with a total of at `most` this; and the same with the defensive floor."""
    total, enabled = total_of(shares), total_of(jnp.where(shares > 0, 1.0, 0.0))
    factor = stored(jnp.where(total > most, most / total, 1.0))
    floor = stored(defensive_share * factor * total / jnp.maximum(enabled, 1))
    return shares * factor, stored(jnp.where(shares > 0, jnp.maximum(shares * factor, floor), 0.0))


def _pushed(nearer: Array, shares: Array) -> Array:
    progress = total_of(jnp.where(nearer, shares, 0.0))
    factor = jnp.where(progress > 1e-250, jnp.maximum(_TUNING.least_progress * total_of(shares) / progress, 1), 1.0)
    return jnp.where(nearer, shares * stored(factor), shares)


def advance(guide: Guide, paths: Paths, bits: Array, steps: Array, lanes: int) -> tuple[Paths, PathInfo, Array]:
    """Up to `steps` more for each path that has a weight, and how many were taken in all. Those must come first.

    They go `lanes` at a time, so empty places cost nothing.
    """
    is_alive = paths.log_weight > -jnp.inf
    paths = paths._replace(status=jnp.where(is_alive, RUNNING, MISS).astype(jnp.int32))

    def advance_block(number: Array, so_far: tuple[Paths, PathInfo, Array]) -> tuple[Paths, PathInfo, Array]:
        first = number * lanes
        own = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, lanes, -1), so_far[0])
        *block, taken = _advanced(guide, own, splitmix(bits, first + jnp.arange(lanes)), steps)
        paths, info = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, -1), so_far[:2], tuple(block)
        )
        return paths, info, so_far[2] + taken

    blocks = -(-is_alive.sum() // lanes)
    return lax.fori_loop(0, blocks, advance_block, (paths, blank_info(len(is_alive)), jnp.int64(0)))


def _advanced(guide: Guide, paths: Paths, seeds: Array, steps: Array) -> tuple[Paths, PathInfo, Array]:
    """The last turn moves no path, and only sees where they are. A look after the loop would be compiled again."""

    def turn(loop: tuple[Array, Paths, PathInfo, Array, Array]) -> tuple[Array, Paths, PathInfo, Array, Array]:
        time, paths, _, taken, _ = loop
        view = _View(guide, paths)
        credit = guide.ahead.credit(view.values, paths.disjunct)
        is_paused = paths.log_weight + view.log_value > paths.ceiling
        moves = stored((paths.status == RUNNING) & ~is_paused & (time < steps))
        new = _stepped(guide, view, paths, stream_at(seeds, jnp.full(len(seeds), time)))
        info = PathInfo(view.level, view.log_value, jnp.float64(credit))
        return time + 1, jax.tree.map(partial(jnp.where, moves), new, paths), info, taken + moves, moves.any()

    first = jnp.int32(0), paths, blank_info(len(seeds)), jnp.zeros(len(seeds), jnp.int32), jnp.bool_(True)
    _, paths, info, taken, _ = lax.while_loop(lambda loop: loop[4], turn, first)
    return paths, info, taken.sum(dtype=jnp.int64)


def blank_info(size: int) -> PathInfo:
    return PathInfo(jnp.ones(size, jnp.int32), jnp.zeros(size, jnp.float32), jnp.zeros(size))


def in_window(copies: Array) -> Array:
    """A path whose wanted number of copies is near 1 is left alone."""
    return jnp.where((copies > 1 / WINDOW) & (copies < WINDOW), 1.0, copies)


def fault_after(fault: Fault, paths: Paths) -> Fault:
    return fault.after((paths.status == INVALID) | jnp.isnan(paths.log_weight), paths.state)


def raise_fault(fault: Fault, ahead: Lookahead) -> None:
    if fault.was_invalid:
        raise InvalidPathError(Packed(fault.state, ahead.rules.structure.names))


def step_work(guide: Guide) -> float:
    """In rough nanoseconds."""
    return 2 * guide.ahead.step_work


def time_edges(horizon: float, in_steps: bool) -> np.ndarray:
    """The bounds of a table's rows, from 0 to the `horizon`."""
    edges = EDGE_TICKS * (horizon / TICKS)
    return np.ceil(edges) if in_steps else edges


def blank_guide(ahead: Lookahead, horizon: float | None, in_steps: bool) -> Guide:
    """v is 1 everywhere. The `horizon` is a time, unless it is `in_steps`."""
    edges = time_edges(horizon, in_steps)[:-1] if horizon else np.zeros(1)
    disjuncts, levels = ahead.disjuncts, min(2 * int(ahead.first_gaps.max()) + 16, 1024)
    shapes = (disjuncts, len(edges), levels), (disjuncts, levels), (disjuncts, SHAPES, ahead.feature_count)
    log_values, climbing, slopes = (np.zeros(shape, np.float32) for shape in shapes)
    return Guide(
        ahead,
        log_values,
        edges,
        climbing,
        basin=np.ones(disjuncts, np.float32),
        slopes=slopes,
        discount=np.zeros(disjuncts),
        defensive_share=np.zeros(disjuncts),
        horizon=np.float64(horizon or 1),
        in_steps=in_steps,
        timed=bool(horizon) and not in_steps,
    )
