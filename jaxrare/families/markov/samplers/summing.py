"""Samplers for the sum of rewards along a path."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.analysis.lanewise import run_on
from jaxrare.families.markov.expressions.expression import Expr, constant, variable
from jaxrare.families.markov.expressions.program import Program, compile_program
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.schemes import SUPPORT_FLOOR
from jaxrare.families.markov.questions.events import CLOCK, clock_limit, with_conditions
from jaxrare.families.markov.questions.totals import Total, event_of, reward_expression
from jaxrare.numerics.logs import ZERO, log
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableReward:
    by_entry: Any

    def __call__(self, before: Any, step: Step) -> Array:
        return self.by_entry.at[step.transition].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RuleReward:
    """`program` gives a state's reward, and the steps left to a path that stays there for good."""

    constants: Any
    program: Program = field(metadata={"static": True})
    entered: bool = field(metadata={"static": True})

    def __call__(self, before: Any, step: Step) -> Array:
        (then, left), now = (run_on(self.program, self.constants, state) for state in (step.state, before))
        earned = (then if self.entered else now[0]) + jnp.where((step.status == HIT) & (left > 0), left * then, 0.0)
        return jnp.where(step.status == MISS, jnp.nan, earned)


def reward_outputs(rules: Rules, total: Total) -> list[Expr]:
    reach = with_conditions(rules, event_of(total))
    left = constant(total.steps, traced=True) - variable(CLOCK, "int", 2**30) if clock_limit(reach) else constant(0)
    return [reward_expression(rules, total), reach.target.where(0, left)]


def rule_reward(rules: Rules, total: Total) -> RuleReward:
    program, constants = compile_program(reward_outputs(rules, total))
    return RuleReward(constants, program, total.over == "states entered")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Summing:
    """The estimator is the sum of the rewards times the whole path's likelihood ratio. A sum of 0 is a miss."""

    inner: Any
    reward: TableReward | RuleReward

    def start(self) -> tuple[object, Array]:
        return self.inner.start(), jnp.float64(0)

    def step(self, state: tuple[object, Array], stream: Stream) -> Step:
        return self._summed(state, self.inner.step(state[0], stream))

    def probe_step(self, state: tuple[object, Array], stream: Stream, forced: Array) -> tuple[Step, Array]:
        step, boost = self.inner.probe_step(state[0], stream, forced)
        return self._summed(state, step), boost

    def observe(self, step: Step) -> tuple[object, Array]:
        """For `RecordedPaths`: the inner state as its sampler shows it, and the sum so far."""
        inner = step._replace(state=step.state[0])
        return self.inner.observe(inner) if hasattr(self.inner, "observe") else inner.state, step.state[1]

    def _summed(self, state: tuple[object, Array], step: Step) -> Step:
        earned = self.reward(state[0], step)
        total = state[1] + earned
        paid = (step.status == HIT) & (total > 0)
        status = jnp.where(earned >= 0, jnp.where((step.status == HIT) & ~paid, MISS, step.status), INVALID)
        return Step((step.state, total), step.log_ratio + jnp.log(jnp.where(paid, total, 1.0)), status, step.transition)


class Inside(NamedTuple):
    """The part of a cycle after it has entered a set. Its `sampler` sums the time in the set, or else a `reward`.

    `fault` says why one of its paths is invalid if no rule is broken.
    """

    sampler: Summing
    fault: str
    reward: Expr | None


def collecting(problem: Problem, log_values: np.ndarray) -> tuple[Problem, np.ndarray]:
    """A problem with the same mean in which a path collects just one of its rewards, and ends there; and its
    zero-variance proposal. The sum times the whole path's ratio has none.
    """
    assert problem.reward is not None
    rows, last = np.arange(problem.rows), problem.offsets[1:]
    onward = np.where(problem.successor >= 0, log_values[problem.successor.clip(0)], ZERO)
    probability = np.insert(problem.probability, last, problem.row_sums(problem.probability * problem.reward))
    successor = np.insert(np.where(onward > ZERO, problem.successor, -MISS), last, -HIT)
    columns = np.append(0, last + rows + 1), np.insert(problem.destination, last, problem.states), successor
    collected = Problem(problem.chain, problem.states, *columns, probability)
    terms = log(probability) + np.insert(onward, last, 0.0)
    # No path enters a row that can earn nothing, so any proposal does there.
    barren = (log_values == ZERO)[collected.row]
    shares = np.exp(terms - np.where(barren, 0.0, log_values[collected.row]))
    return collected, collected.normalised(np.where(barren | (terms > ZERO), np.maximum(shares, SUPPORT_FLOOR), 0.0))
