"""Explicit Markov chains, and the question asked of them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse

from jaxrare.families.markov.expressions.expression import BOOL, Expr, expression, names_in
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.models.origin import MarkovModel
from jaxrare.runtime.errors import InputError, LimitError, is_number, refuse_tracing, shown, unknown, whole_number

# Checks that turn a user's arrays into probabilities.

MAX_STATES = 10**8
MAX_TRANSITIONS = 10**9
# Enough for float32, and for thirds written with six digits. Rows within it are rescaled to sum to 1.
SUM_TOLERANCE = 1.001e-6
# Rescaling such a row would be a guess at where more goes than its rare transitions carry.
SHORT_OF_ONE = "More is missing than the smallest one holds, so say where it goes, or write more digits"
SMALLEST_PROBABILITY = float(np.finfo(np.float64).tiny)


class RowSumError(InputError):
    """Carries the row, so that a file reader can add its line."""

    def __init__(self, what: str, row: int, total: float, why: str = "") -> None:
        super().__init__(f"Row {row} of {what} sums to {total:.14g}, not to 1.{why}")
        self.row = row


def _real_array(values: Any, what: str) -> Any:
    try:
        array = values if sparse.issparse(values) else np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(np.float64)
    except (TypeError, ValueError):
        refuse_tracing()
        raise InputError(f"Expected an array of real numbers for {what}.") from None


def not_probabilities(values: np.ndarray) -> np.ndarray:
    """XLA reads a subnormal number as 0, so those are refused too."""
    return np.flatnonzero(~((values == 0) | ((values >= SMALLEST_PROBABILITY) & np.isfinite(values))))


def _square(matrix: object, what: str) -> sparse.coo_array:
    shape = getattr(matrix, "shape", None) or (0,)
    if shape[0] > MAX_STATES or getattr(matrix, "nnz", 0) > MAX_TRANSITIONS:
        raise LimitError(f"The limit for {what} is {MAX_STATES:,} states and {MAX_TRANSITIONS:,} transitions.")
    matrix = _real_array(matrix, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InputError(f"The shape of {what} is {matrix.shape}; it must be square and not empty.")
    return sparse.coo_array(matrix)


def _checked(entries: sparse.coo_array, what: str) -> sparse.csr_array:
    for bad in not_probabilities(entries.data)[:1]:
        raise InputError(
            f"Entry ({entries.row[bad]}, {entries.col[bad]}) of {what} is {describe_bad(entries.data[bad])}."
        )
    table = entries.tocsr()
    table.eliminate_zeros()
    table.sum_duplicates()
    return table


def jump_chain(matrix: object) -> tuple[sparse.csr_array, np.ndarray]:
    """From a matrix of rates or a generator: the jump chain, and the exit rates."""
    entries = _square(matrix, "the matrix of rates")
    diagonal = np.where((entries.row == entries.col) & (entries.data < 0), entries.data, 0.0)
    entries.data = np.where(diagonal < 0, 0.0, entries.data)
    table = _checked(entries, "the matrix of rates")
    with np.errstate(over="ignore"):
        rates, stated = table.sum(axis=1), -np.bincount(entries.row, diagonal, table.shape[0])
    for row in np.flatnonzero((rates == np.inf) | ((stated > 0) & ~np.isclose(stated, rates, SUM_TOLERANCE, 0)))[:1]:
        raise InputError(f"The rates of row {row} sum to {rates[row]:.12g}, but its diagonal is {-stated[row]:.12g}.")
    table.data = np.maximum(table.data / np.repeat(rates, np.diff(table.indptr)), SMALLEST_PROBABILITY)
    return table + sparse.diags_array((rates == 0).astype(float)), rates


def stochastic_matrix(matrix: object, what: str) -> sparse.csr_array:
    """A canonical copy without stored zeros, each row summing to 1."""
    table = _checked(_square(matrix, what), what)
    totals = table.sum(axis=1)
    for row in np.flatnonzero(np.abs(totals - 1) > SUM_TOLERANCE)[:1]:
        raise RowSumError(what, int(row), totals[row])
    rounding = 4 * np.finfo(np.float32).eps if getattr(matrix, "dtype", None) == np.float32 else 1e-14
    smallest = np.minimum.reduceat(table.data, table.indptr[:-1])
    for row in np.flatnonzero(1 - totals > smallest + rounding * np.sqrt(np.diff(table.indptr)))[:1]:
        raise RowSumError(what, int(row), totals[row], f" {SHORT_OF_ONE}.")
    table.data /= np.repeat(totals, np.diff(table.indptr))
    return table


def describe_bad(value: float) -> str:
    if np.isnan(value):
        return "NaN"
    if value < 0:
        return f"negative ({value:g})"
    return "infinite" if np.isinf(value) else f"below {SMALLEST_PROBABILITY:.1e}, the smallest float64"


def distribution(start: Any, states: int, what: str) -> np.ndarray:
    """One state, {state: probability}, or a probability for each state, as a vector."""
    if not isinstance(start, Mapping) and np.ndim(start) == 0:
        start = {np.asarray(start).item(): 1}
    if isinstance(start, Mapping):
        vector = np.zeros(states)
        chosen = [whole_number(f"A state of {what}", state, 0, states - 1) for state in start]
        vector[chosen] = _real_array(list(start.values()), what)
    else:
        vector = _real_array(start, what)
    if vector.shape != (states,):
        raise InputError(f"Give {what} as one state, or as {states} probabilities; its shape is {vector.shape}.")
    for bad in not_probabilities(vector)[:1]:
        raise InputError(f"Entry {bad} of {what} is {describe_bad(float(vector[bad]))}.")
    if abs(vector.sum() - 1) > SUM_TOLERANCE:
        raise InputError(f"The probabilities of {what} sum to {vector.sum():.12g}, not to 1.")
    return vector / vector.sum()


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

    @property
    def _listing(self) -> Self:
        return self

    def _likeliest_start(self) -> tuple[np.ndarray, float]:
        return np.array([self.start.argmax()]), float(self.start.max())

    def _with_users_start(self, start: object) -> Self:
        moved = copy.copy(self)
        moved.start, moved._origin = distribution(start, self.states, "the start"), replace(self._origin, starts=None)
        return moved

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
