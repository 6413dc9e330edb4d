"""Examples of a chain's hits: its variables over time, from any of its samplers or particle models."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.coverage.ensemble import Ensemble
from jaxrare.families.markov.coverage.rule_spaces import idle_variables
from jaxrare.families.markov.expressions.expression import BOOL
from jaxrare.families.markov.learning.splitting import FixedEffort
from jaxrare.families.markov.lineages import EnsembleLineage, Seen, WindowLineage
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import listing_of, rules_of
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules, variables_of
from jaxrare.families.markov.projection.windows import Windows
from jaxrare.families.markov.samplers.following import Following, Weighed
from jaxrare.families.markov.samplers.importance import OfInner
from jaxrare.families.markov.samplers.rule_sampler import variables_in
from jaxrare.families.markov.samplers.watching import jump_in
from jaxrare.methods.examples import STEP, TIME, Wanted, Watcher, lines_of_hits, replayed, replayed_hits, whole_lines
from jaxrare.methods.sources import Histories, Populations, Sampled
from jaxrare.numerics.streams import Stream, seed_and_step, stream_at
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT
from jaxrare.report.examples import Example
from jaxrare.smc.genealogy import Lineage
from jaxrare.smc.particles import Population


def chain_examples(
    model: Chain | Rules, question: object, source: Sampled | Populations | Histories, wanted: Wanted
) -> tuple[str, list[Example]]:
    if isinstance(source, Histories):
        return TIME, source.draw(wanted.count, wanted.random)
    is_timed, idle = isinstance(question, Reach) and question.time is not None, set[str]()
    if isinstance(source, Sampled):
        if isinstance(sampler := source.sampler, Following):
            is_timed = not sampler.is_discrete and np.isfinite(sampler.schedule.horizon)
        lines = [seen for _, seen in replayed_hits(source, _watcher(model, sampler, source.problem, is_timed), wanted)]
    elif isinstance(source.model, FixedEffort):
        lines = _by_levels(model, source, is_timed, wanted)
    elif isinstance(source.model, Windows):
        is_timed, lines = source.model.guide.timed, _by_windows(source, wanted)
    else:
        horizon = source.model.question.horizon
        is_timed = model.type == "ctmc" and horizon is not None and np.isfinite(horizon)
        lines = _by_ensemble(source, is_timed, wanted)
        if source.problem is None and isinstance(question, Reach):
            idle = idle_variables(rules_of(model), question)
    return TIME if is_timed else STEP, [_without(idle, _named(model, source.problem, line)) for line in lines]


def _without(names: set[str], example: Example) -> Example:
    return example._replace(values={name: values for name, values in example.values.items() if name not in names})


def _named(model: Chain | Rules, problem: Problem | None, line: Seen) -> Example:
    """Points at which nothing has changed are left out, but for the last."""
    chain = listing_of(model) if problem is None else problem.chain
    is_drawn = chain is not None and line.state[0, 0] < 0
    states, clock = line.state[int(is_drawn) :], line.clock[int(is_drawn) :]
    is_new = np.append(True, np.any(states[1:] != states[:-1], axis=1))
    is_new[-1] |= clock[-1] > clock[is_new][-1]
    states, times = states[is_new], clock[is_new] - clock[0]
    if chain is None:
        columns = zip(variables_of(rules_of(model)).items(), states.T, strict=False)
        return Example(times, {name: x.astype(bool if each.node.type == BOOL else int) for (name, each), x in columns})
    values = {name: column[states[:, 0]] for name, column in chain.variables.items()}
    # A cycle's table has two copies of the states.
    return Example(times, values or {"state": states[:, 0] % listing_of(model).states})


def _watcher(model: Chain | Rules, sampler: Any, problem: Problem | None, is_timed: bool) -> Watcher:
    destinations = sampler.inner.destination if problem is None and listing_of(model) else None
    destinations = destinations if problem is None else problem.destination.astype(np.int32)

    def variables(state: Any) -> Array:
        return jnp.stack([variables_in(state)[name] for name in variables_of(rules_of(model))]).astype(jnp.int32)

    def first(state: Any) -> Seen:
        listed = jnp.full(1, -1 if problem is None else problem.states[0], jnp.int32)
        return Seen(variables(state) if destinations is None else listed, jnp.float64(0))

    def after(seen: Seen, before: Any, step: Step, stream: Stream) -> Seen:
        jumped, spent = jump_in(sampler, before, step, is_timed)
        there = variables(step.state) if destinations is None else jnp.asarray(destinations)[step.transition][None]
        return Seen(jnp.where(jumped, there, seen.state), seen.clock + (jumped if spent is None else spent))

    return Watcher(first, after)


class _Marked(NamedTuple):
    """A state of the `inner` sampler, which a path of a stage reached by its `step` under this `seed`. That path began
    at the entrance with the place `origin`.
    """

    inner: Any
    seed: Array
    step: Array
    origin: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Marking:
    inner: Any

    def start(self) -> _Marked:
        return _Marked(self.inner.start(), jnp.uint64(0), jnp.int32(0), jnp.int32(0))

    def step(self, state: _Marked, stream: Stream) -> Step:
        step = self.inner.step(state.inner, stream)
        return step._replace(state=_Marked(step.state, *seed_and_step(stream), state.origin))


@dataclass
class _Entrances(Lineage):
    is_weighed: bool

    def seen(self, population: Population) -> tuple[Array, Array]:
        return population.particles.state.seed, population.particles.state.step

    def labelled(self, population: Population) -> Population:
        state = population.particles.state._replace(origin=jnp.arange(len(population.log_weights), dtype=jnp.int32))
        return population._replace(particles=population.particles._replace(state=state))

    def origins(self, moved: Population) -> Array:
        return moved.particles.state.origin

    def log_gains(self, moved: Population, log_gains: Array) -> Array:
        return log_gains + moved.particles.state.inner[1] if self.is_weighed else log_gains


def _by_levels(model: Chain | Rules, source: Populations, is_timed: bool, wanted: Wanted) -> list[Seen]:
    """A hit is made of a piece from each stage, and those are run again one after another."""
    sampler = source.model.sampler
    marking = replace(source.model, sampler=_Marking(sampler), importance=OfInner(source.model.importance))
    lines = whole_lines(source._replace(model=marking), _Entrances(isinstance(sampler, Weighed)), wanted)
    seeds, steps = (np.zeros((len(lines), max(len(seeds) for seeds, _ in lines)), kind) for kind in (np.uint64, int))
    for row, (own_seeds, own_steps) in enumerate(lines):
        # An entrance stays as it is while its stage goes on, and also if it is beyond the next level already.
        new = np.flatnonzero(own_seeds[1:] != own_seeds[:-1]) + 1
        seeds[row, new], steps[row, new] = own_seeds[new], own_steps[new]

    def stream_of(pieces: tuple[Array, Array], number: Array) -> Stream:
        seeds, steps = pieces
        is_over = jnp.cumsum(steps) <= number
        # A piece's step 0 only picked its entrance.
        return stream_at(seeds[is_over.sum()], (1 + number - jnp.sum(steps * is_over)).astype(jnp.int32))

    watcher = _watcher(model, sampler, source.problem, is_timed)
    return [seen for _, seen in replayed(sampler, watcher, stream_of, (seeds, steps), steps.sum(axis=1))]


def _by_windows(source: Populations, wanted: Wanted) -> list[Seen]:
    lines = lines_of_hits(source, WindowLineage(), wanted)
    return [line if source.model.guide.timed else line._replace(clock=steps) for steps, line in lines]


def _by_ensemble(source: Populations, is_timed: bool, wanted: Wanted) -> list[Seen]:
    ensemble: Ensemble = source.model
    problem, random, lines = source.problem, wanted.random, []
    for steps, (states, clock) in lines_of_hits(source, EnsembleLineage(), wanted):
        # Where a stay gains, the jump that ends it is no part of the hit.
        by_stay = ensemble.question.weak or ensemble.question.schedule is not None
        if problem is not None:
            rows, states = states[:, 0], problem.states[states]
            states[-1] = states[-2] if by_stay else _gaining_destination(problem, rows[-2], random)
        elif by_stay:
            states = np.vstack([states[:-1], states[-2]])
        lines.append(Seen(states, clock if is_timed else steps))
    return lines


def _gaining_destination(problem: Problem, row: int, random: np.random.Generator) -> int:
    """A table's particles forget the state in which they end."""
    entries = np.arange(problem.offsets[row], problem.offsets[row + 1])
    gains = problem.successor[entries] == -HIT if problem.reward is None else problem.reward[entries]
    shares = problem.probability[entries] * gains
    return problem.destination[random.choice(entries, p=shares / shares.sum())]
