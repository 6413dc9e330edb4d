"""The estimate of one population at other values of the constants, and its slopes.

Each particle carries the log-ratio and the scores of its ancestral line, and a gain counts with them (Poyiadjis, Doucet
and Singh, 2011). Particles are split and ended just as they would be without.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp, softmax

from jaxrare.families.markov.analysis.arrays import ArrayRules
from jaxrare.families.markov.coverage.ensemble import Ensemble
from jaxrare.families.markov.gradients.rule_scores import RuleScores
from jaxrare.families.markov.gradients.scores import Scoring
from jaxrare.families.markov.lineages import EnsembleLineage, Seen, WindowLineage
from jaxrare.families.markov.projection.guide import SOJOURN
from jaxrare.families.markov.projection.windows import Windows
from jaxrare.families.markov.questions.events import CLOCK
from jaxrare.families.markov.samplers.following import Weighed
from jaxrare.families.markov.samplers.importance import OfInner
from jaxrare.methods.sources import Populations, run_population
from jaxrare.numerics.streams import Stream
from jaxrare.smc.genealogy import Lineage
from jaxrare.smc.particles import Population, State

# Chains from the long-run law must come to follow the law at other values, so they run this many times as long.
_SETTLING = 2.5


class Estimated(NamedTuple):
    log_estimate: Array
    scores: Array
    has_ended: Array


def by_levels(source: Populations, scoring: Scoring, seed: Array) -> Estimated:
    """Of fixed-effort splitting, whose sampler does the `scoring`."""
    model = replace(source.model, sampler=scoring, importance=OfInner(source.model.importance))
    state = _run(model, source, seed)
    progress = state.population.shared
    hits = progress.crossing.arrivals.state
    log_weights, *scores = hits.totals
    if isinstance(scoring.inner, Weighed):
        log_weights += hits.inner[1]
    log_estimate = state.log_estimate + logsumexp(log_weights) - math.log(len(log_weights))
    return Estimated(log_estimate, jnp.array([softmax(log_weights) @ each for each in scores]), progress.truncated == 0)


def by_windows(source: Populations, scorer: RuleScores, seed: Array) -> Estimated:
    model: Windows = source.model
    if model.law is not None:
        model = replace(model, law=replace(model.law, mixing=_SETTLING * model.law.mixing))
    scores = _StepScores(scorer, model.guide.ahead.rules, model.guide.timed)
    state = _run(_Scored(model, scores, WindowLineage(), model.guide.afterward == SOJOURN), source, seed)
    progress, gained = state.population.shared
    return Estimated(state.log_estimate, gained.scores, progress.unfinished == 0)


def by_ensemble(source: Populations, scorer: RuleScores, seed: Array) -> Estimated:
    scores = _StepScores(scorer, source.model.dynamics.rules, source.model.question.horizon is not None)
    state = _run(_Scored(source.model, scores, EnsembleLineage(), False), source, seed)
    return Estimated(state.log_estimate, state.population.shared[1].scores, jnp.bool_(True))


def _run(model: Any, source: Populations, seed: Array) -> State:
    return run_population(model, source.size, seed, source.task(np.zeros(2, np.uint32)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _StepScores:
    """The `scorer` for states of these `rules`, which may have a clock below the variables."""

    scorer: RuleScores
    rules: ArrayRules
    timed: bool = field(metadata={"static": True})

    @property
    def width(self) -> int:
        return self.scorer.width

    def of_step(self, before: Array, after: Array, jumped: Array, spent: Array) -> Array:
        """For the chains of a long-run law."""
        return self.scorer.of_jump(before, after, jumped, spent if self.scorer.structure.is_continuous else None)

    def of_move(self, before: Seen, after: Seen) -> Array:
        """A self-loop looks just like a wait. So it is left out, unless steps are counted or it would end the path."""
        _, stops, _, _ = self.rules.ending(jnp, before.state)
        jumped, sees_loops = jnp.any(before.state != after.state, axis=0), stops | (CLOCK in self.rules.structure.names)
        spent = after.clock - before.clock if self.timed else None
        count = len(self.scorer.structure.names)
        return self.scorer.of_jump(before.state[:count], after.state[:count], jumped, spent, sees_loops)


class _Gained(NamedTuple):
    """The log of all gains so far, and their mean scores."""

    log_total: Array
    scores: Array

    def after(self, log_gains: Array, scores: Array) -> "_Gained":
        log_total = jnp.logaddexp(self.log_total, logsumexp(log_gains))
        unit = jnp.where(log_total > -jnp.inf, log_total, 0.0)
        new = jnp.where(log_gains > -jnp.inf, scores, 0.0) @ jnp.exp(log_gains - unit)
        return _Gained(log_total, self.scores * jnp.exp(self.log_total - unit) + new)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Scored:
    """The `model` with totals beside its particles, and what was gained beside what they share.

    If it `sums_time`, a gain is a mean holding time, which has scores of its own.
    """

    model: Windows | Ensemble
    scores: _StepScores
    lineage: Lineage = field(metadata={"static": True})
    sums_time: bool = field(metadata={"static": True})

    @property
    def has_long_paths(self) -> bool:
        return self.model.has_long_paths

    @property
    def stays_full(self) -> bool:
        return self.model.stays_full

    def init(self, stream: Stream, size: int, task: Any) -> Population:
        particles, log_weights, shared = self.model.init(stream, size, task)
        totals = jnp.zeros((self.scores.width, size))
        if isinstance(self.model, Windows) and self.model.law is not None:
            # The same stream gives the same starts. Their weights are rates of leaving.
            drawn = self.model.law.exits(self.model.guide.ahead, stream, size, self.scores)
            totals = drawn.totals - self.scores.scorer.of_stay(drawn.states, True)
        gained = _Gained(jnp.float64(-jnp.inf), jnp.zeros(self.scores.width - 1))
        return Population((particles, totals), log_weights, (shared, gained))

    def move(self, stream: Stream, population: Population) -> tuple[Population, Array]:
        earlier = self.lineage.labelled(_plain(population))
        moved, log_gains = self.model.move(stream, earlier)
        origins = self.lineage.origins(moved)
        carried = self.lineage.seen(earlier), population.particles[1]
        before, totals = jax.tree.map(lambda leaf: leaf[..., origins], carried)
        totals += self.scores.of_move(before, self.lineage.seen(moved))

        of_gains = totals + self.scores.scorer.of_stay(before.state, False) if self.sums_time else totals
        log_gains = jnp.where(log_gains > -jnp.inf, log_gains + of_gains[0], -jnp.inf)
        gained = population.shared[1].after(log_gains, of_gains[1:])
        return Population((moved.particles, totals), moved.log_weights, (moved.shared, gained)), log_gains

    def log_potential(self, population: Population) -> Array:
        return self.model.log_potential(_plain(population))


def _plain(population: Population) -> Population:
    return Population(population.particles[0], population.log_weights, population.shared[0])
