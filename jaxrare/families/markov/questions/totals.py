"""Expectations of sums along a path."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from jaxrare.families.markov.expressions.expression import BOOL, Expr, constant, expression
from jaxrare.families.markov.models.chain import MOST_STEPS, Chain, Reach, evaluate_on, exit_rates, state_name
from jaxrare.families.markov.models.problem import Problem, reduce_chain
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
