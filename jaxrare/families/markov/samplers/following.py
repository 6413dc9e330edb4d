"""Samplers that follow a path to its end for what it earns: by a path functional, or over a regenerative cycle."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.analysis.lanewise import Packed, run_on
from jaxrare.families.markov.expressions.expression import Expr, constant
from jaxrare.families.markov.expressions.program import Program, compile_program
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.problem import Problem, with_start_row
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.functional import (
    PathFunctional,
    Readings,
    Schedule,
    are_valid,
    as_numbers,
    leaving_rates,
    read,
)
from jaxrare.families.markov.samplers.importance import Importance
from jaxrare.families.markov.samplers.rule_sampler import RuleSampler, rule_sampler, variables_in
from jaxrare.families.markov.samplers.summing import Summing
from jaxrare.families.markov.samplers.table_sampler import TableSampler, host_sampler
from jaxrare.families.markov.samplers.wide_sampler import WideSampler
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING

# Following a path functional through time with the model's own steps.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _RuleReader:
    constants: Any
    program: Program = field(metadata={"static": True})
    is_discrete: bool = field(metadata={"static": True})

    def __call__(self, inner: Any, before: Any, step: Step) -> tuple[Array, Readings]:
        """The rate of leaving the state `before`, which is 0 if a path stays there for good; and its readings."""
        rate = jnp.where(step.status == MISS, 0.0, 1.0 if self.is_discrete else inner.rate(before))
        return rate, read(run_on(self.program, self.constants, before))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _TableReader:
    """Each array has a value for every entry: that of its source."""

    rates: Any
    readings: Readings

    def __call__(self, inner: Any, before: Any, step: Step) -> tuple[Array, Readings]:
        rate, readings = jax.tree.map(lambda each: each[step.transition], (self.rates, self.readings))
        return rate, readings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Following:
    """The `inner` sampler only moves. A state is the inner one, the time left, and what has been earned."""

    inner: Any
    reader: _RuleReader | _TableReader
    schedule: Schedule
    is_discrete: bool = field(metadata={"static": True})

    def start(self) -> tuple[object, Array, Array]:
        return self.inner.start(), jnp.float64(self.schedule.horizon), jnp.float64(0)

    def step(self, state: tuple[object, Array, Array], stream: Stream) -> Step:
        before, left, total = state
        step = self.inner.step(before, stream)
        rate, readings = self.reader(self.inner, before, step)
        stay = jnp.where(rate > 0, (1.0 if self.is_discrete else -quick_log(stream.uniform(1))) / rate, jnp.inf)
        terms = self.schedule.terms(jnp, left, readings)
        total, ends = total + terms.earned(jnp, stay), terms.ends(stay)
        status = jnp.where(ends, jnp.where(total > 0, HIT, MISS), RUNNING)
        is_valid = (step.status != INVALID) & are_valid(readings) & (total < jnp.inf)
        log_total = jnp.log(jnp.where((status == HIT) & is_valid, total, 1.0))
        return Step((step.state, left - stay, total), log_total, jnp.where(is_valid, status, INVALID), step.transition)


def rule_following(rules: Rules, functional: PathFunctional) -> Following:
    is_discrete, (program, constants) = rules.type == "dtmc", compile_program(as_numbers(functional.readings))
    moving = rule_sampler(rules, Reach(constant(False), constant(False)))
    return Following(moving, _RuleReader(constants, program, is_discrete), functional.schedule, is_discrete)


def table_following(chain: Chain, functional: PathFunctional) -> Following:
    problem = _whole_problem(chain)
    # The row that draws the start takes no time, and decides nothing.
    firsts, columns = (np.inf, True, False, 0.0, 0.0), (leaving_rates(chain), *functional.readings)
    rates, *readings = (np.append(first, column)[problem.row] for first, column in zip(firsts, columns, strict=True))
    moving, reader = host_sampler(problem, problem.probability), _TableReader(rates, Readings(*readings))
    return Following(moving, reader, functional.schedule, chain.type == "dtmc")


def _whole_problem(chain: Chain) -> Problem:
    """One whose paths never end."""
    table = with_start_row(chain.matrix, chain.start)
    return Problem(chain, np.arange(-1, chain.states), table.indptr, table.indices, table.indices + 1, table.data)


def plain_sampler(model: Chain | Rules, ends: Expr | np.ndarray | None) -> TableSampler | RuleSampler | WideSampler:
    """The model's jump chain. A path hits in `ends`, and misses if it is absorbed elsewhere."""
    if isinstance(model, Rules):
        return cast(RuleSampler, rule_sampler(model, Reach(constant(False) if ends is None else ends, constant(False))))
    problem = _whole_problem(model)
    successor = np.where((leaving_rates(model) == 0)[problem.destination], -MISS, problem.successor)
    if ends is not None:
        successor = np.where(model.mask(ends)[problem.destination], -HIT, successor)
    return host_sampler(replace(problem, successor=successor), problem.probability)


# A regenerative cycle of a rule-based model: importance sampling until the rare set, and the model itself after.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Phases:
    """`after` takes over where `before` hits. A state has one of each, and says whether that has happened."""

    before: Any
    after: Summing

    def start(self) -> Any:
        return self.after.start(), self.before.start(), jnp.bool_(False)

    def step(self, state: Any, stream: Stream) -> Step:
        return self._joined(state, self.before.step(state[1], stream), self.after.step(state[0], stream))

    def probe_step(self, state: Any, stream: Stream, forced: Array) -> tuple[Step, Array]:
        (first, boost) = self.before.probe_step(state[1], stream, forced)
        (second, later) = self.after.probe_step(state[0], stream, forced)
        return self._joined(state, first, second), jnp.where(state[2], later, boost)

    def _joined(self, state: Any, first: Step, second: Step) -> Step:
        entered = first.status == HIT
        variables, theirs = variables_in(first.state), state[0][0]
        if isinstance(theirs, Packed) and not isinstance(variables, Packed):
            variables = Packed(jnp.stack([variables[name] for name in theirs]), theirs.names)
        handed = (variables, jnp.float64(0)), first.state, entered
        early = Step(handed, first.log_ratio, jnp.where(entered, RUNNING, first.status), 0)
        late = Step((second.state, *state[1:]), second.log_ratio, second.status, 0)
        return jax.tree.map(lambda a, b: jnp.where(state[2], a, b), late, early)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Weighed:
    """For splitting, which passes over `log_ratio`: a state is the inner one, and the log of the weight so far."""

    inner: Phases

    def start(self) -> Any:
        return self.inner.start(), jnp.float64(0)

    def step(self, state: Any, stream: Stream) -> Step:
        step = self.inner.step(state[0], stream)
        return step._replace(state=(step.state, state[1] + step.log_ratio))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UntilEntered:
    """The importance of a `Weighed` state. It is at most 0 before the set is entered, and never falls after."""

    importance: Importance

    def __call__(self, state: Any) -> Array:
        return jnp.where(state[0][2], 1.0, self.importance(state[0][1]))
