"""Reading orders in ε off a problem that is built at several values of it."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.solvers.orders import Leading
from jaxrare.numerics.logs import LN10, ZERO, log
from jaxrare.runtime.errors import InputError, LimitError

Bound = tuple[Problem, np.ndarray]
# Decades below 1, for three values of ε.
Ladder = tuple[float, float, float]

# Clear of the floor that keeps a proposal's support.
_DEEPEST, _MOST_DECADES = 64, 180
_DENOMINATORS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 20, 100, 1000, 10**6)


def orders_of(decades: Sequence[float], logs: np.ndarray) -> np.ndarray:
    """For each column of three logarithms: the simplest fraction that its slope tends to, or NaN if it has none."""
    with np.errstate(invalid="ignore"):
        early, late = -np.diff(logs, axis=0) / (LN10 * np.diff(decades))[:, None]
        drift, orders = np.abs(late - early), np.full(len(late), np.nan)
        for denominator in _DENOMINATORS:
            near = np.round(late * denominator) / denominator + 0.0
            fits = (np.abs(late - near) <= drift + 1e-9) & (drift <= max(0.03 / denominator**2, 1e-9))
            orders = np.where(np.isnan(orders) & (fits | ((denominator == 10**6) & (drift <= 1e-9))), near, orders)
    return np.where(np.all(logs == ZERO, axis=0), np.inf, orders)


class RarityFamily:
    """`build(ε)` gives a problem and a proposal, whose transitions may change in size but not come or go."""

    def __init__(self, build: Callable[[float], Bound], name: str) -> None:
        self._build, self._name = build, name
        self._built: dict[float, Bound | InputError] = {}

    def _attempt(self, decades: float) -> Bound | InputError:
        if decades not in self._built:
            try:
                self._built[decades] = self._build(10.0**-decades)
            except LimitError:
                raise
            except InputError as error:
                self._built[decades] = error
        return self._built[decades]

    @cached_property
    def _reference(self) -> tuple[float, Bound]:
        """The model may be valid only below some ε."""
        for decades in (3, 6, 12):
            if not isinstance(found := self._attempt(decades), InputError):
                return decades, found
        raise self._built[3]  # type: ignore[misc]

    def at(self, decades: float) -> Bound | None:
        """None where the model is invalid, or where rounding has removed a transition."""
        found, (problem, entries) = self._attempt(decades), self._reference[1]
        if isinstance(found, InputError):
            return None
        pairs = [(getattr(found[0], name), getattr(problem, name)) for name in ("offsets", "successor", "destination")]
        pairs += [(found[0].probability > 0, problem.probability > 0), (found[1] > 0, entries > 0)]
        return found if all(np.array_equal(*pair) for pair in pairs) else None

    def on(self, ladders: Sequence[Ladder]) -> Iterator[tuple[Ladder, list[Bound]]]:
        for ladder in ladders:
            if all(self.at(decades) for decades in ladder[::-1]):
                yield ladder, [self._built[decades] for decades in ladder]  # type: ignore[misc]

    def leading_terms(self) -> tuple[Ladder, list[Bound], Leading, Leading]:
        """Of the model and of the proposal, from the smallest ε at which no probability underflows."""
        decades, (problem, entries) = self._reference
        if problem.certain is not None:
            raise InputError(f"The probability is exactly {problem.certain:g}, so there is nothing to certify.")
        sizes = np.append(problem.probability, entries)
        highest = max(-math.log10(sizes[sizes > 0].min()) / decades, 1)
        deepest = min(_DEEPEST, _MOST_DECADES / highest)
        depths = [deepest * 2.0**-halvings for halvings in range(6) if deepest * 2.0**-halvings >= 2]
        cause = "its transitions come and go with it, or underflow"
        for ladder, built in self.on([(depth / 2, 3 * depth / 4, depth) for depth in depths]):
            logs = log(np.array([np.append(problem.probability, entries) for problem, entries in built]))
            if np.any((logs > ZERO) & (logs < -LN10 * (_MOST_DECADES + 15))):
                continue
            orders = orders_of(ladder, logs)
            if not np.isnan(orders).any():
                coefficients = logs[2] + np.where(orders < np.inf, orders, 0) * LN10 * ladder[2]
                return ladder, built, *map(Leading, np.split(orders, 2), np.split(coefficients, 2))  # type: ignore[return-value]
            side, entry = divmod(int(np.argmax(np.isnan(orders))), len(entries))
            cause = f"{problem.describe(entry)} of the {('model', 'proposal')[side]} is not a power of it"
        raise InputError(
            f"The model has no orders as {self._name} goes to 0: {cause}. Gather evidence with `robustness` instead."
        )
