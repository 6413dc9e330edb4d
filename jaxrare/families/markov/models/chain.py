"""Explicit Markov chains, and the question asked of them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse

from jaxrare.families.markov.expressions.expression import BOOL, Expr, expression, names_in
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.models.origin import MarkovModel
from jaxrare.families.markov.models.stochastic import distribution, jump_chain, stochastic_matrix
from jaxrare.runtime.errors import InputError, is_number, shown, unknown, whole_number

MOST_STEPS = 5 * 10**8


@dataclass(frozen=True, eq=False)
class Reach:
    """The event that a path reaches `target` before `avoid`.

    Each set is a label; for a `Chain`, also a state, a sequence of states or a boolean mask; for `Rules`, also
    a condition on the variables. A state in both is a target.
    `ignore_at_start` says which sets do not apply at time 0:

    - "avoid": a path may start in `avoid`, and ends when it returns there;
    - "nothing": as in PRISM's `!a U b`;
    - "both": as in PRISM's `X (!a U b)`; `steps` then count from the second state.

    `steps` is the most steps to the target, or a pair of the fewest and the most (None for no end). With
    `weak`, a path that stays out of `avoid` during those steps counts too, so `G !a` is `Reach((), a, weak=True)`.
    In a CTMC, `time` bounds the time in the same way.
    """

    target: Any
    avoid: Any = ()
    _: KW_ONLY
    ignore_at_start: Literal["avoid", "nothing", "both"] = "avoid"
    steps: int | tuple[int, int | None] | None = None
    weak: bool = False
    time: float | None = None

    def __post_init__(self) -> None:
        choices = ("avoid", "nothing", "both")
        if self.ignore_at_start not in choices:
            raise unknown("value of ignore_at_start", str(self.ignore_at_start), choices)
        if self.time is not None:
            if not (is_number(self.time) and 0 <= self.time < 1e100):
                raise InputError(f"A time bound must be finite and not negative, not {shown(self.time)}.")
            if self.steps is not None or self.ignore_at_start == "both":
                raise InputError("A time bound cannot be combined with a step bound, or with X.")
            # Within no time, no step is taken.
            object.__setattr__(self, "steps", None if self.time else 0)
            object.__setattr__(self, "time", float(self.time) or None)
        first, last = self.steps if isinstance(self.steps, tuple | list) else (0, self.steps)
        first = whole_number("The least number of steps", first, 0, MOST_STEPS)
        last = None if last is None else whole_number("The bound on the steps", last, first, MOST_STEPS)
        object.__setattr__(self, "steps", None if (first, last) == (0, None) else (first, last))


class Chain(MarkovModel):
    """A Markov chain on the states 0, 1, ..., given by its transition matrix.

    Args:
        matrix: a square NumPy array or SciPy sparse matrix whose rows sum to 1. For a CTMC it holds rates, and
            a generator's negative diagonal is passed over; `self.matrix` is then the jump chain.
        start: a state, a probability for every state, or {state: probability}.
        labels: names for sets of states, each given as a state, a sequence of states or a boolean mask.
        variables: for each name, its value in every state. Properties can compare them with numbers.
        question: what `estimate`, `exact` and `study` ask when they are given no question.
        type: "dtmc" or "ctmc".
    """

    def __init__(
        self,
        matrix: object,
        start: object = 0,
        *,
        labels: Mapping[str, object] | None = None,
        variables: Mapping[str, object] | None = None,
        question: object = None,
        type: str = "dtmc",
    ) -> None:
        if type not in ("dtmc", "ctmc"):
            raise unknown("model type", str(type), ("dtmc", "ctmc"))
        matrix, rates = jump_chain(matrix) if type == "ctmc" else (matrix, None)
        self.matrix: sparse.csr_array = stochastic_matrix(matrix, "the transition matrix")
        self.states: int = self.matrix.shape[0]
        self.start: np.ndarray = distribution(start, self.states, "the start")
        self.variables = {name: np.asarray(values) for name, values in (variables or {}).items()}
        for name, values in self.variables.items():
            if values.shape != (self.states,) or values.dtype.kind not in "biuf":
                raise InputError(f"The variable {shown(name)} needs a number for each of {self.states} states.")
        self.labels: dict[str, np.ndarray] = {}
        for name, states in (labels or {}).items():
            self.labels[name] = self.mask(states)
        self.question = question
        self._rates: np.ndarray | None = rates

    @property
    def type(self) -> str:  # type: ignore[override]
        return "dtmc" if self._rates is None else "ctmc"

    def mask(self, states: object) -> np.ndarray:
        """A label, a state, a sequence of states or a mask, as a boolean mask."""
        if isinstance(states, Expr):
            return evaluate_on(self, expression(states, BOOL, "a set of states"))
        if isinstance(states, str):
            if states not in self.labels:
                raise unknown("label", states, self.labels)
            return self.labels[states]
        given = np.asarray(sorted(states) if isinstance(states, set | frozenset) else states)
        if given.dtype == bool and given.shape == (self.states,):
            return given.copy()
        if given.ndim > 1 or (given.size and given.dtype.kind not in "iu"):
            raise InputError(
                f"A set of states is a label, whole numbers or {self.states} booleans, not {shown(states)}."
            )
        outside = given[(given < 0) | (given >= self.states)]
        if outside.size:
            raise InputError(f"There is no state {outside[0]}: the states are 0 to {self.states - 1}.")
        mask = np.zeros(self.states, bool)
        mask[given.astype(np.int64)] = True
        return mask

    @property
    def _is_bounded(self) -> bool:
        return True

    def _subset(self, states: object) -> np.ndarray:
        return self.mask(states)

    def _only(self, state: np.ndarray) -> np.ndarray:
        return np.arange(self.states) == state[0]

    def _started(self, starts: np.ndarray) -> Self:
        """Its start is uniform over them."""
        moved = copy.copy(self)
        moved.start = np.bincount(starts.ravel(), minlength=self.states) / len(starts)
        return moved

    def _at_starts(self, node: Expr) -> np.ndarray:
        starts = self._origin.starts
        return evaluate_on(self, node)[np.flatnonzero(self.start) if starts is None else starts]

    def _state_text(self, state: Sequence[Any]) -> str:
        return state_name(self, state[0])

    @property
    def _start_example(self) -> str:
        return "3"

    def __repr__(self) -> str:
        return f"Chain({self.states} states, {self.matrix.nnz} transitions, labels {list(self.labels)})"


# The rest of the package reads these classes through the functions below, which are no part of their public API.


def window_of(reach: Reach) -> tuple[int, int | None]:
    """The first and last times at which the target counts."""
    first, last = reach.steps if isinstance(reach.steps, tuple) else (0, None)
    shift = reach.ignore_at_start == "both"
    return first + shift, None if last is None else last + shift


def exit_rates(chain: Chain) -> np.ndarray | None:
    """None for a DTMC."""
    return chain._rates


def set_exit_rates(chain: Chain, rates: np.ndarray | None) -> None:
    chain._rates = rates


def set_rules(chain: Chain, rules: MarkovModel | None) -> None:
    chain._rules = rules


def state_name(chain: Chain, state: int) -> str:
    """A state of listed rules goes by its variables, since users never see its number."""
    if chain._rules is None:
        return str(state)
    return "(" + ", ".join(f"{name}={str(x[state]).lower()}" for name, x in chain.variables.items()) + ")"


def evaluate_on(chain: Chain, node: Expr) -> np.ndarray:
    """The expression's value in every state."""
    columns = chain.variables | {f'"{name}"': mask for name, mask in chain.labels.items()}
    for name in sorted(names_in(node) - columns.keys()):
        raise unknown("variable", name, chain.variables)
    return evaluate(node, columns, chain.states).copy()
