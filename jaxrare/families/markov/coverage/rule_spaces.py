"""A question about a rule-based model, for a weighted ensemble. Nothing is listed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.analysis.arrays import MOST_TRANSITIONS, ArrayRules, array_rules, transition_count
from jaxrare.families.markov.analysis.lanewise import draw_row, row_for_each
from jaxrare.families.markov.analysis.traps import bearing_on
from jaxrare.families.markov.analysis.walkers import Walkers
from jaxrare.families.markov.coverage.conditions import Margins, conditions_of, margins_of
from jaxrare.families.markov.coverage.space import FORCED_EVERY, LEVELS, Dynamics, Position, Question, Step, scheduled
from jaxrare.families.markov.expressions.expression import NO_VALUE, Expr, constant
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.rules import Rules, actions_of, with_actions
from jaxrare.families.markov.models.transitions import fault_in, multiplied_out
from jaxrare.families.markov.questions.events import clock_limit, holds_at_start, with_conditions
from jaxrare.families.markov.questions.functional import NO_READING, PathFunctional, are_valid, as_numbers, read
from jaxrare.families.markov.questions.totals import CycleTotal, Total, as_reward, event_of, reward_expression
from jaxrare.families.markov.recurrence import Recurrent
from jaxrare.numerics.streams import Stream
from jaxrare.runtime.errors import InputError, LimitError

# What the rules' readings are: none, the reward of the state that is left or of the one entered, or those of a path
# functional.
_NONE, _ON_LEAVING, _ON_ENTERING, _FUNCTIONAL = range(4)


class _ByProducts(ModuleType):
    """`jax.numpy`, but `any` is a product with ones. XLA would fuse it, and not vectorise it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def any(self, flags: Array, axis: int) -> Array:
        return jnp.tensordot(jnp.ones(flags.shape[axis], jnp.float32), flags.astype(jnp.float32), (0, axis)) > 0


_ARRAYS = _ByProducts("arrays")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RuleDynamics:
    """Unless it `counts_steps`, a self-loop only slows a path down, and is left out. A path that must last for
    `lasting` steps is as near to that as its clock shows.
    """

    rules: ArrayRules
    margins: Margins
    lasting: Any
    pays: int = field(metadata={"static": True})
    counts_steps: bool = field(metadata={"static": True})

    def step(self, states: Array, stream: Stream, forced: Array, is_first: Array) -> Step:
        values = self.rules.values(_ARRAYS, states)
        weights, moving = values.rows("weights", "float64"), values.rows("moving", "bool")[0]
        if not self.counts_steps:
            # The first step may end a path in the state where it began.
            weights = jnp.where(values.rows("moves", "bool") | is_first, weights, 0.0)
        chosen, chance, total = _choose(weights, stream, forced)
        after, outside = self.rules.after(values, chosen)
        hit, stop, settled, undefined = self.rules.ending(_ARRAYS, after)
        invalid = values.rows("faulty", "bool")[0] | outside | undefined | (total == jnp.inf)

        if self.pays == _NONE:
            return Step(after, chance, jnp.where(moving, hit, settled) * 1.0, moving & ~hit & ~stop, invalid, total)
        if self.pays == _FUNCTIONAL:
            readings = read(values.rows("readings", "float64"))
            rate = jnp.where(moving, total, 0.0)
            return Step(after, chance, jnp.zeros_like(chance), moving, invalid | ~are_valid(readings), rate, readings)
        earning = self.rules.values(_ARRAYS, after) if self.pays == _ON_ENTERING else values
        reward = earning.rows("readings", "float64")[0]
        goes_on = ~hit & ~stop & (moving | (reward > 0))
        return Step(after, chance, reward, goes_on, invalid | ~((reward >= 0) & (reward < jnp.inf)), total)

    def position(self, xp: ModuleType, states: Any) -> Position:
        position = self.margins.position(xp, states)
        if self.lasting is None:
            return position
        return position._replace(distances=(LEVELS - states[-1:] * (LEVELS / self.lasting)).astype("int32"))


def _choose(weights: Array, stream: Stream, forced: Array) -> tuple[Array, Array, Array]:
    """A transition for each state, its probability over that of the choice, and the total of the weights.

    The likely transitions are chosen as in the model, and the unlikely ones evenly.
    """
    ones = jnp.ones(len(weights))
    total, offered = ones @ weights, ones @ jnp.where(weights > 0, 1.0, 0.0)
    is_unlikely = (weights > 0) & (weights * (offered * FORCED_EVERY) < total)
    shares = jnp.where(forced, jnp.where(is_unlikely, 1.0, 0.0), jnp.where(is_unlikely, 0.0, weights))
    chosen, share_total = draw_row(shares, stream)
    chance = share_total * jnp.where(forced, row_for_each(weights, chosen), 1.0) / total
    return chosen, jnp.where(total > 0, chance, jnp.where(forced, 0.0, 1.0)), total


class RuleSpace:
    """`reach` ends a path, and holds expressions. `formulas` are the question's own, in which conditions may hide."""

    problem: Any = None

    def __init__(
        self,
        rules: Rules,
        reach: Reach,
        question: Question,
        toward: Expr | None,
        formulas: Sequence[Expr],
        pays: int = _NONE,
        readings: Sequence[Expr] = (),
    ) -> None:
        if transition_count(rules) > MOST_TRANSITIONS:
            raise LimitError(f"A weighted ensemble takes at most {MOST_TRANSITIONS:,} transitions.")
        self.rules, self.question = rules, question
        transitions, limit = multiplied_out(rules), clock_limit(reach)
        arrays = array_rules(rules, reach, transitions, {"moves": [each.moves for each in transitions]}, readings)
        counts_steps = bool(limit) or pays in (_ON_LEAVING, _ON_ENTERING) or question.is_discrete
        listed = conditions_of(rules, formulas, counts_steps or rules.type == "dtmc")
        # The same paths whatever the seed, so that the same kernel is compiled.
        margins, self.legend = margins_of(Walkers(rules, reach, np.random.default_rng(0)), listed, toward)
        if question.horizon is None and not limit:
            # A pace matters only where time can run out.
            margins = replace(margins, drift=np.zeros_like(margins.drift))
        lasting = np.float32(limit) if question.weak and limit else None
        self.dynamics: Dynamics = RuleDynamics(arrays, margins, lasting, pays, counts_steps)
        self.step_cost = 150 + (arrays.structure.program.lines + margins.program.lines) / 4
        self._start = arrays.start

    def first_particles(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return np.repeat(self._start[:, None], count, axis=1), np.full(count, 1 / count)

    def fault(self, state: np.ndarray) -> InputError:
        reason = f"the question {NO_VALUE}" if self.question.is_probability else NO_READING
        return fault_in(self.rules, state.tolist(), f"its rates overflow; or, there or where a step leads, {reason}")


def rule_space(rules: Rules, asked: Reach | Total, toward: Expr | None = None) -> RuleSpace:
    """A sum is searched `toward` the states that earn it, if they are given."""
    reach = with_conditions(rules, event_of(asked))
    sets = [reach.target, reach.avoid]
    if isinstance(asked, Reach):
        horizon = None if reach.time is None else np.float64(reach.time)
        question = Question(horizon, weak=reach.weak, is_about_lasting=reach.weak)
        return RuleSpace(without_idle_steps(rules, reach), reach, question, sets[0], sets)
    pays = _ON_ENTERING if asked.over == "states entered" else _ON_LEAVING
    formulas, reward = [*sets, as_reward(rules, asked.reward)], reward_expression(rules, asked)
    return RuleSpace(rules, reach, Question(is_probability=False), toward, formulas, pays, [reward])


def without_idle_steps(rules: Rules, reach: Reach) -> Rules:
    """Commands that cannot sway the event only slow a repetition down, unless steps count or any first step ends a
    path.
    """
    fewer = bearing_on(rules, [reach.target, reach.avoid])
    if clock_limit(reach) or not actions_of(fewer) or holds_at_start(rules, reach.target | reach.avoid)[0]:
        return rules
    return fewer


def idle_variables(rules: Rules, reach: Reach) -> set[str]:
    """Those whose changes an ensemble leaves out."""
    kept = actions_of(without_idle_steps(rules, with_conditions(rules, reach)))
    idle = with_actions(rules, actions_of(rules).keys() - kept.keys())
    return {name for transition in multiplied_out(idle) for name in transition.updates}


def cycle_space(rules: Rules, entering: Reach, reward: Expr | None, is_rare: bool = True) -> RuleSpace:
    """For the part of a cycle that `is_rare`: its time in the target of `entering`, or its `reward` there. Or else for
    the other part: its time outside, or beside a reward its whole time.

    The two differ only in their constants, so they share a kernel.
    """
    entering = with_conditions(rules, entering)
    rare, other = (entering.target, ~entering.target) if reward is None else (reward, 1)
    earned = float(is_rare) * as_reward(rules, rare) + constant(float(not is_rare)) * as_reward(rules, other)
    return rule_space(rules, CycleTotal(earned, until=entering.avoid, over="time"), entering.target)


class LeavingSpace:
    """For the long-run share of a rare set, from the paths that leave a recurrent one."""

    problem: Any = None

    def __init__(self, recurrent: Recurrent, reward: Expr | None) -> None:
        inner = cycle_space(recurrent.rules, Reach(recurrent.rare, recurrent.home), reward)
        self.dynamics, self.question, self.legend = inner.dynamics, inner.question, inner.legend
        self.step_cost, self.fault, self._recurrent = inner.step_cost, inner.fault, recurrent

    def first_particles(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        states, weights = self._recurrent.exits(count, random)
        return states.astype(np.int32), weights / count


def rule_functional_space(rules: Rules, functional: PathFunctional) -> RuleSpace:
    toward = functional.support | ~functional.readings.hold if functional.schedule.escaping else functional.support
    question = scheduled(functional.schedule, rules.type == "dtmc", functional.is_probability)
    endless = Reach(constant(False), constant(False))
    return RuleSpace(
        rules, endless, question, toward, functional.readings, _FUNCTIONAL, as_numbers(functional.readings)
    )
