"""Splitting for a process, as a particle model. The estimate is unbiased, however poor the guide is.

A step of the population is a segment of its paths. Its particles are then shared out in three ways:

- by the committor. These particles follow the control;
- by the score, with equal numbers for each factor by which a higher one is rarer;
- in a search, by some margins in the same way, and by the score again at each rarity of a margin.

The others move as in the model, but for some draws from the tails. A search records how near it came to each side of
each condition, and what it gained by paths that the first two ways would have lost.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrare.families.processes.dynamics import Dynamics, Path
from jaxrare.families.processes.guide import (
    DEFENSIVE,
    Guide,
    Steered,
    first_state,
    log_committor,
    log_evidence,
    mixture_at,
    raw_features,
    steered_step,
    view_of,
)
from jaxrare.families.processes.noise.aims import Aims, aims_at
from jaxrare.families.processes.noise.side_laws import SideLaws
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.streams import Stream, splitmix, to_uniform
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING
from jaxrare.smc.particles import Population
from jaxrare.trust.tails import Histogram


@dataclass(frozen=True)
class _Tuning:
    # A margin's values are sorted into so many bins. It has so many bands of rarity on each side, each this many nats.
    bins: int = 256
    bands: int = 5
    band_width: float = 4.0
    # The committor's values are sorted into so many cells, each a nat wide.
    cells: int = 64
    # The probability of a draw from a tail, for a particle that does not follow the control.
    exploring_tails: float = 0.04
    # The same for any particle, at the first step. It then falls off: short paths can afford many, and need them.
    first_tails: float = 0.2
    # A path would have been lost without the search, if the rest of the potential was ever under this share of it.
    starved: float = 0.003
    # That is forgotten if the search's own resampling later raises its weight to this share of its `starved_weight`.
    recovered: float = 0.1
    # A population plays Russian roulette once its whole weight is under this share of its gains, or so many floors.
    drained: float = 0.02
    floors: float = 100.0
    # The committor may be this many times too low.
    leeway: float = 10.0


_TUNING = _Tuning()


class Task(NamedTuple):
    """The committor gets this share of the particles that do not search. A search gets `search_share` of them all, for
    the first `count` of the `margins`. A weight under the `floor` cannot matter. A population gives up at `most_steps`.
    With `edges`, it records the levels that its paths reach.
    """

    segment: Any
    committor_share: Any
    is_fitted: Any
    control_strength: Any
    search_share: Any
    margins: Any
    count: Any
    floor: Any
    most_steps: Any
    edges: Any = None


class Particles(NamedTuple):
    """The control acts on each with its own `strength`. Its `ancestor` is a place in an earlier population.

    If it was starved, `starved_weight` is the most that it would have weighed without the search, in units of the first
    weights. Otherwise that is 0. Its `peak` is kept only if levels are recorded.
    """

    state: Steered
    strength: Array
    starved_weight: Array
    ancestor: Array
    log_potential: Array
    peak: Array | None = None


class Approach(NamedTuple):
    """For each side of each site: the least `gap` to it, and the most `weight` that a step has had there."""

    gap: Any
    weight: Any


class Record(NamedTuple):
    """What was gained: in all, by each ancestor, and by paths that were starved. `loss` adds up how uneven the
    offspring were, in nats of effective size. `margins` are a sample of them. Of the weight that became `invalid`, the
    heaviest step's is the `culprit_weight`. `unfinished` is the weight that was left on giving up.
    """

    task: Task
    time: Any
    gained: Any
    by_ancestor: Any
    hidden: Any
    loss: Any
    approach: Approach
    margins: Any
    invalid: Any
    culprit: Path
    culprit_weight: Any
    unfinished: Any
    reached: Any = None


class _Moving(NamedTuple):
    state: Steered
    log_weights: Array
    status: Array
    gaps: Array
    peak: Array | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Splitting:
    """A search has the same `aims` at every state, unless it `aims_by_state`."""

    dynamics: Dynamics
    guide: Guide
    aims: Aims | None
    side_laws: SideLaws | None
    aims_by_state: bool = field(default=False, metadata={"static": True})
    has_long_paths, stays_full = False, True

    def init(self, stream: Stream, size: int, task: Task) -> Population:
        first, zero = first_state(self.dynamics, self.guide), jnp.float64(0)
        sides = 2 * len(self.dynamics.program.sites)
        state = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, size)), first)
        strength = jnp.full(size, task.control_strength * (task.committor_share > 0))
        particles = Particles(state, strength, jnp.zeros(size), jnp.arange(size, dtype=jnp.int32), jnp.zeros(size))
        record = Record(
            task,
            time=jnp.int32(0),
            gained=zero,
            by_ancestor=jnp.zeros(size),
            hidden=zero,
            loss=zero,
            approach=Approach(jnp.full(sides, jnp.inf, float), jnp.zeros(sides)),
            margins=jnp.zeros((len(task.margins), size)),
            invalid=zero,
            culprit=first.path,
            culprit_weight=zero,
            unfinished=zero,
        )
        if task.edges is not None:
            empty = jnp.zeros(len(task.edges) + 1)
            particles = particles._replace(peak=jnp.full(size, -jnp.inf, float))
            record = record._replace(reached=Histogram(empty, empty + jnp.inf, empty - jnp.inf))
        return Population(particles, jnp.full(size, -math.log(size), float), record)

    def move(self, stream: Stream, population: Population) -> tuple[Population, Array]:
        particles, _, record = population
        task = record.task
        # The first segment has a random length, so that the populations together show every time.
        segment = jnp.where(record.time == 0, 1 + (stream.uniform(1) * task.segment).astype(jnp.int32), task.segment)
        moved = self._advanced(population, segment, stream.bits())
        record = _recorded(record._replace(time=record.time + segment), particles, moved)

        weights = jnp.where(moved.status == RUNNING, jnp.exp(moved.log_weights), 0.0)
        raw = jax.vmap(partial(raw_features, self.dynamics, self.guide.instantons, time=record.time), -1, -1)(
            moved.state
        )
        log_values = jnp.minimum(jax.vmap(log_committor, (None, -1))(self.guide, raw), 0)
        survival, usual_survival = _survival(weights, log_values, record)
        gives_up = record.time >= task.most_steps
        record = record._replace(unfinished=record.unfinished + gives_up * weights.sum())
        weights = jnp.where((stream.uniform(2) < survival) & ~gives_up, weights / survival, 0.0)

        starved_weight = jnp.where(usual_survival < _TUNING.starved * survival, jnp.inf, particles.starved_weight)
        particles = particles._replace(state=moved.state, starved_weight=starved_weight, peak=moved.peak)
        particles, record = self._weighed(particles, weights, log_values, record)
        log_gains = jnp.where(moved.status == HIT, moved.log_weights, -jnp.inf)
        return Population(particles, quick_log(weights), record), log_gains

    def log_potential(self, population: Population) -> Array:
        return population.particles.log_potential

    def _advanced(self, population: Population, steps: Array, bits: Array) -> _Moving:
        particles, log_weights, record = population
        dynamics, guide, size, first = self.dynamics, self.guide, len(log_weights), record.time
        exploring = _TUNING.exploring_tails - DEFENSIVE
        defensive = _TUNING.exploring_tails - exploring * particles.strength

        def one(state: Steered, time: Array, strength: Array, defensive: Array, bits: Array) -> _Moving:
            drawn, log_density = self._drawn(state, time, strength, defensive, record.task.count > 0, bits)
            after, stepped = steered_step(dynamics, guide, state, time, drawn, bits)
            return _Moving(after, -log_density, stepped.status, stepped.gaps)

        def step(time: Array, before: _Moving) -> _Moving:
            own_bits = splitmix(splitmix(bits, time), jnp.arange(size))
            tails = jnp.maximum(defensive, _TUNING.first_tails / (time + 1.0) ** 1.5)
            new = jax.vmap(one, (-1, None, 0, 0, 0), -1)(before.state, time, particles.strength, tails, own_bits)
            is_running, peak = before.status == RUNNING, before.peak
            # An invalid path stays where it was, so that the state can be named.
            state = jax.tree.map(partial(jnp.where, is_running & (new.status != INVALID)), new.state, before.state)
            return _Moving(
                state,
                before.log_weights + jnp.where(is_running, new.log_weights, 0.0),
                jnp.where(is_running, new.status, before.status),
                jnp.where(is_running, new.gaps, before.gaps),
                None if peak is None else jnp.where(is_running, dynamics.peak_after(peak, state.path, time), peak),
            )

        status = jnp.where(log_weights > -jnp.inf, RUNNING, MISS).astype(jnp.int32)
        gaps = jnp.full((2 * len(dynamics.program.sites), size), jnp.inf, float)
        return lax.fori_loop(
            first, first + steps, step, _Moving(particles.state, log_weights, status, gaps, particles.peak)
        )

    def _drawn(
        self, state: Steered, time: Array, strength: Array, defensive: Array, is_searching: Array, bits: Array
    ) -> tuple[Array, Array]:
        """One particle's normal numbers, and the log of their density over the model's."""
        mixture = mixture_at(self.guide, view_of(self.dynamics, self.guide, state, time), strength, defensive)
        aims, laws = self.aims, self.side_laws
        if self.aims_by_state:
            aims = aims_at(self.dynamics, state.path, time, to_uniform(splitmix(bits, jnp.int32(-4))))
        if aims is not None:
            mixture = aims.within(mixture, is_searching & (strength < 0.5))
        drawn = mixture.draw(bits)
        if laws is None:
            return drawn, mixture.log_density(drawn)
        drawn = laws.draw(drawn, is_searching, splitmix(bits, jnp.int32(-5)))
        return drawn, laws.log_density(drawn, mixture.log_density(drawn), is_searching)

    def _weighed(
        self, particles: Particles, weights: Array, log_values: Array, record: Record
    ) -> tuple[Particles, Record]:
        """With their potentials."""
        task, state = record.task, particles.state
        floor = jnp.maximum(task.floor, _TUNING.drained / _TUNING.floors * record.gained)
        following = task.committor_share * _by_committor(weights, log_values)
        score_bins = _binned(state.path.score, weights, floor)
        by_score = _normalised(1 / jnp.maximum(_tails(score_bins, weights)[1], floor), weights)
        usual = following + (1 - task.committor_share) * by_score

        def searching() -> tuple[Array, Array]:
            margins = jax.vmap(self.margins_at, (-1, None), -1)(state, record.time)

            def add(place: Array, total: Array) -> Array:
                return total + _by_margin(margins[task.margins[place]], score_bins, weights, floor)

            return lax.fori_loop(0, task.count, add, jnp.zeros_like(weights)) / task.count, margins

        searched, margins = lax.cond(task.count > 0, searching, lambda: (jnp.zeros_like(weights), record.margins))
        potential = (1 - task.search_share) * usual + task.search_share * searched
        shares = weights * potential
        loss = jnp.where(shares.sum() > 0, jnp.log(len(shares) * jnp.sum(shares**2) / shares.sum() ** 2), 0.0)
        starved = jnp.maximum(particles.starved_weight, jnp.where(usual < _TUNING.starved * potential, 1 / usual, 0.0))
        particles = particles._replace(
            strength=task.control_strength * jnp.minimum(2 * (1 - task.search_share) * following / potential, 1),
            starved_weight=jnp.where(_TUNING.recovered * starved * potential < 1, 0.0, starved),
            log_potential=quick_log(potential),
        )
        return particles, record._replace(loss=record.loss + loss, margins=margins)

    def margins_at(self, state: Steered, time: Array) -> Array:
        """The instantons' evidence comes last."""
        return jnp.append(self.dynamics.margins(state.path, time), log_evidence(state))


def _survival(weights: Array, log_values: Array, record: Record) -> tuple[Array, Array]:
    """Resampling keeps a population full, so it ends by Russian roulette once what is left cannot matter.

    A search goes by its whole weight. The second chance is that of a population that trusts a fitted committor.
    """
    task = record.task
    enough = jnp.maximum(_TUNING.drained * record.gained, _TUNING.floors * task.floor)
    hopes = jnp.where(task.is_fitted, _TUNING.leeway * jnp.exp(log_values.astype(jnp.float64)), 1.0)
    whole, usual = (jnp.minimum(left / enough, 1) for left in (weights.sum(), jnp.sum(weights * jnp.fmin(hopes, 1))))
    return jnp.where(task.count > 0, whole, usual), usual


def _recorded(record: Record, particles: Particles, moved: _Moving) -> Record:
    weights = jnp.exp(moved.log_weights)
    gains, invalid = (jnp.where(moved.status == status, weights, 0.0) for status in (HIT, INVALID))
    culprit = jax.tree.map(lambda leaf: leaf[..., invalid.argmax()], moved.state.path)
    gaps, before = jnp.where(moved.gaps >= 0, moved.gaps, jnp.inf), record.approach
    gap = jnp.minimum(before.gap, gaps.min(axis=1))
    weight = jnp.where(gaps == gap[:, None], 1.0, 0.0) @ weights
    return record._replace(
        gained=record.gained + gains.sum(),
        by_ancestor=record.by_ancestor.at[particles.ancestor].add(gains),
        hidden=record.hidden + jnp.sum(gains * (particles.starved_weight > 0)),
        approach=Approach(gap, jnp.maximum(weight, (gap == before.gap) * before.weight)),
        invalid=record.invalid + invalid.sum(),
        culprit=jax.tree.map(partial(jnp.where, invalid.max() > record.culprit_weight), culprit, record.culprit),
        culprit_weight=jnp.maximum(record.culprit_weight, invalid.max()),
        reached=record.reached and _with_peaks(record.reached, record.task.edges, particles.peak, moved.peak, weights),
    )


def _with_peaks(reached: Histogram, edges: Array, before: Any, after: Any, weights: Array) -> Histogram:
    """A path counts toward a level when it first gets there, so its weight moves up from its last peak's bin."""
    before, after = jnp.minimum(before, edges[-1]), jnp.minimum(after, edges[-1])
    has_risen, nowhere = (after > before) & (weights > 0), len(edges) + 1
    old, new = (jnp.searchsorted(edges, each, side="right", method="scan_unrolled") for each in (before, after))
    new, moving = (
        jnp.where(has_risen, new, nowhere),
        jnp.where(has_risen & ((new > old) | (before == -jnp.inf)), weights, 0),
    )
    masses = reached.masses.at[new].add(moving, mode="drop")
    masses = masses.at[jnp.where(before > -jnp.inf, old, nowhere)].add(-moving, mode="drop")
    return Histogram(
        masses, reached.lowest.at[new].min(after, mode="drop"), reached.highest.at[new].max(after, mode="drop")
    )


def _normalised(potential: Array, weights: Array) -> Array:
    """So that the weights times it add up to 1."""
    return potential / jnp.maximum(jnp.sum(weights * potential), 1e-300)


def _by_committor(weights: Array, log_values: Array) -> Array:
    """Each cell gets particles by the root of its weight times committor, in case that is far too low for some."""
    log_values = jnp.nan_to_num(log_values, nan=-600.0).clip(-600)
    best = jnp.where(weights > 0, log_values, -600).max()
    values = jnp.exp(jnp.minimum(log_values - best, 0).astype(jnp.float64))
    cells = jnp.clip(best - log_values, 0, _TUNING.cells - 1).astype(jnp.int32)
    held = jnp.zeros(_TUNING.cells).at[cells].add(weights * values)
    return _normalised(values * lax.rsqrt(held + 1e-300)[cells], weights)


def _binned(values: Array, weights: Array, floor: Array) -> Array:
    """Half of the bins are evenly spaced. The others go by the logarithm of the distance from the heaviest particle,
    since a heavy tail would leave all but the farthest in one bin.
    """
    counts = jnp.isfinite(values) & (weights > floor / len(weights))
    low, high = jnp.where(counts, values, jnp.inf).min(), jnp.where(counts, values, -jnp.inf).max()
    values = jnp.clip(jnp.where(jnp.isnan(values), low, values), low, high)
    centre = values[weights.argmax()]
    others = weights * (values != centre)
    usual = jnp.exp(others @ quick_log(jnp.abs(values - centre) + 1e-300) / (others.sum() + 1e-300))

    def stretched(value: Array) -> Array:
        return jnp.sign(value - centre) * quick_log(1 + jnp.abs(value - centre) / usual)

    evenly = (values - low) / (high - low + 1e-300)
    by_logarithm = (stretched(values) - stretched(low)) / (stretched(high) - stretched(low) + 1e-300)
    return jnp.clip(((evenly + by_logarithm) / 2 * _TUNING.bins).astype(jnp.int32), 0, _TUNING.bins - 1)


def _tails(bins: Array, weights: Array) -> tuple[Array, Array]:
    """For each particle, the weight in its bin or below, and that in its bin or above."""
    held = jnp.zeros(_TUNING.bins).at[bins].add(weights)
    return jnp.cumsum(held)[bins], lax.cumsum(held, reverse=True)[bins]


def _by_margin(margin: Array, score_bins: Array, weights: Array, floor: Array) -> Array:
    lower, upper = _tails(_binned(margin, weights, floor), weights)
    rarity = quick_log(weights.sum() / jnp.maximum(jnp.minimum(lower, upper), floor)) / _TUNING.band_width
    band = _TUNING.bands + jnp.where(upper < lower, 1, -1) * jnp.clip(rarity.astype(jnp.int32), 0, _TUNING.bands)
    held = jnp.zeros((2 * _TUNING.bands + 1, _TUNING.bins)).at[band, score_bins].add(weights)
    higher_scores = lax.cumsum(held, axis=1, reverse=True)[band, score_bins]
    outward = 1 / jnp.maximum(jnp.minimum(lower, upper), floor)
    return (_normalised(outward, weights) + _normalised(1 / jnp.maximum(higher_scores, floor), weights)) / 2
