"""Expectations of sums along a path, and the questions about the long run that such sums answer."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxrare.families.markov.expressions.expression import BOOL, Expr, constant, expression
from jaxrare.families.markov.models.chain import (
    MOST_STEPS,
    Chain,
    Reach,
    evaluate_on,
    exit_rates,
    set_rules,
    state_name,
)
from jaxrare.families.markov.models.origin import rules_of
from jaxrare.families.markov.models.problem import Problem, reachable, reduce_chain
from jaxrare.families.markov.models.rules import Rules, condition_of
from jaxrare.families.markov.models.transitions import exit_rate
from jaxrare.runtime.errors import InputError, shown, unknown, whole_number


class EndlessError(InputError):
    """An expectation is infinite. That is an answer for `estimate` and `exact`, but leaves nothing to sample."""

    def __init__(self, cause: str = "some paths never reach the states that end the sum") -> None:
        super().__init__(f"The expectation is infinite: {cause}.")


@dataclass(frozen=True, eq=False)
class Total:
    """The expected sum of `reward` along a path, for `steps` steps or `until` a set, whichever comes first.

    `reward` is a number, a label (1 where it holds), an expression of `Rules`, or a number for each state of a
    `Chain`. It may not be negative. `over` says what is summed:

    - "states left": X₀, ..., X_{K-1}, as in PRISM's `R=? [ C<=K ]`;
    - "states entered": X₁, ..., X_K;
    - "time": the states left, each times the time spent there, which in a DTMC is 1.

    `average` divides the sum by `steps`.
    """

    reward: Any
    _: KW_ONLY
    steps: int | None = None
    until: Any = ()
    over: Literal["states left", "states entered", "time"] = "states left"
    average: bool = False

    def __post_init__(self) -> None:
        choices = ("states left", "states entered", "time")
        if self.over not in choices:
            raise unknown("value of over", str(self.over), choices)
        if self.steps is not None:
            object.__setattr__(self, "steps", whole_number("steps", self.steps, int(self.average), MOST_STEPS))
        elif self.average or (isinstance(self.until, tuple) and not self.until):
            raise InputError("A Total needs steps, or a set to sum until; an average needs steps.")

    @property
    def _reach(self) -> Reach:
        """The event that the sum ends."""
        return Reach(self.until, steps=self.steps, weak=self.steps is not None)


def as_reward(rules: Rules, reward: object) -> Expr:
    """From a number, a label or an expression."""
    node = condition_of(rules, reward) if isinstance(reward, str) else expression(reward)
    return node.where(1, 0) if node.type == BOOL else node


def reward_expression(rules: Rules, total: Total) -> Expr:
    """What one step earns in the state that counts."""
    reward = as_reward(rules, total.reward)
    if total.over == "time" and rules.type == "ctmc":
        reward = (reward == 0).where(0.0, reward / exit_rate(rules))
    return reward * constant(1 / (total.steps or 1) if total.average else 1.0)


def _in_each_state(chain: Chain, reward: object) -> np.ndarray:
    if isinstance(reward, str | Expr):
        values = chain.mask(reward) if isinstance(reward, str) else evaluate_on(chain, reward)
    else:
        values = np.asarray(reward)
    if values.dtype.kind not in "biuf" or values.shape not in ((), (chain.states,)):
        raise InputError(f"A reward is a label, a number or {chain.states} numbers, not {shown(reward)}.")
    return np.broadcast_to(values, chain.states).astype(float)


def _check(chain: Chain, rewards: np.ndarray, states: np.ndarray) -> None:
    for bad in np.flatnonzero(~((rewards >= 0) & (rewards < np.inf)))[:1]:
        name = state_name(chain, states[bad])
        raise InputError(f"A reward must be finite and not negative, but is {rewards[bad]:g} in state {name}.")


def checked_rewards(chain: Chain, reward: object) -> np.ndarray:
    """One for each state."""
    rewards = _in_each_state(chain, reward)
    _check(chain, rewards, np.arange(chain.states))
    return rewards


def _rewards(chain: Chain, total: Total) -> np.ndarray:
    rewards = _in_each_state(chain, total.reward) / ((total.steps or 1) if total.average else 1)
    if total.over == "time" and (rates := exit_rates(chain)) is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(rewards == 0, 0.0, rewards / rates)
    return rewards


def reduce_total(chain: Chain, total: Total, also: sparse.csr_array | None = None) -> Problem:
    problem = reduce_chain(chain, total._reach, also)
    if problem.certain != 1:
        raise EndlessError
    state = problem.destination if total.over == "states entered" else problem.source
    reward = np.where((problem.source >= 0) & problem.useful, _rewards(chain, total)[state], 0.0)
    _check(chain, reward, state)
    return replace(problem, reward=reward)


def is_plain_sum(total: Total) -> bool:
    """Whether it is PRISM's `C<=k`."""
    until = total.until
    has_no_set = until.value is False if isinstance(until, Expr) else isinstance(until, tuple) and not until
    return has_no_set and total.steps is not None and total.over == "states left" and not total.average


def event_of(question: Reach | Total) -> Reach:
    """What ends a path."""
    return question._reach if isinstance(question, Total) else question


# Questions about the long run, and the regenerative cycles that answer them.


@dataclass(frozen=True, eq=False)
class LongRun:
    """The long-run share of time spent in `states`, as in PRISM's `S=? [ b ]`. They are given as for `Reach`."""

    states: Any


class MeanTime(Total):
    """The mean time until `target`, as in `T=? [ F b ]`: the mean time to failure."""

    def __init__(self, target: object) -> None:
        super().__init__(1, until=target, over="time")


@dataclass(frozen=True, eq=False)
class CycleTotal(Total):
    """A sum that takes at least one step, so that it can start in `until`."""

    @property
    def _reach(self) -> Reach:
        return Reach(self.until, ignore_at_start="both")


def closed_classes(chain: Chain) -> np.ndarray:
    """For each state, the number of its closed class; -1 if it is transient, or the start cannot lead to it."""
    label, entries = connected_components(chain.matrix, connection="strong")[1], chain.matrix.tocoo()
    leaky = np.isin(label, label[entries.row[label[entries.row] != label[entries.col]]])
    return np.where(reachable(chain.states, entries.row, entries.col, np.flatnonzero(chain.start)) & ~leaky, label, -1)


def in_two_phases(before: sparse.csr_array, after: sparse.csr_array, rare: np.ndarray) -> sparse.csr_array:
    """Two copies of the states. A path follows `before` in the first, and moves to the second on entering `rare`."""
    staying, entering = (before @ sparse.diags_array(mask.astype(float)) for mask in (~rare, rare))
    return sparse.block_array([[staying, entering], [None, after]], format="csr")


def cycle_problem(chain: Chain, rewards: np.ndarray) -> Problem:
    """What is earned between two visits to the chain's start, which earns nothing. `rewards` are for a unit of time."""
    size, home, rare = chain.states, int(np.argmax(chain.start)), rewards > 0
    variables = {name: np.tile(values, 2) for name, values in chain.variables.items()}
    doubled = Chain(in_two_phases(chain.matrix, chain.matrix, rare), home, variables=variables)
    set_rules(doubled, rules_of(chain))
    problem = reduce_chain(doubled, Reach(home + size, home))
    state, rates = problem.source % size, exit_rates(chain)
    return replace(problem, reward=rewards[state] / (1 if rates is None else rates[state]))
