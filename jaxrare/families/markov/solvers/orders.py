"""The orders in ε of an estimator's moments, from those of its transitions.

A transition with p = Θ(ε^b) and q = Θ(ε^c) adds kb − (k−1)c to the order of a path's share of E[Y^k], so
the moment's order is the length of a shortest path. A negative cycle makes it diverge. Cycles of length 0
add only a constant factor if their leading coefficients have a spectral radius below 1, and diverge above 1.
At exactly 1 the leading terms do not decide.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.solvers.shortest import TIE, Tree, components, converges, fewest_edges, shortest_paths
from jaxrare.numerics.logs import LN10, ZERO, log
from jaxrare.paths.status import HIT
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError

_NEAR_ONE = 1e-5


class Leading(NamedTuple):
    """For each entry, exp(`log_coefficient`) ε^`order`. The order of 0 is infinite."""

    order: np.ndarray
    log_coefficient: np.ndarray


class Route(NamedTuple):
    """Entries of the problem: a path from the start, and any cycle at its end."""

    path: list[int]
    cycle: tuple[int, ...] = ()


class Order(NamedTuple):
    """Minus infinity for a moment that diverges, and NaN where the leading terms do not decide."""

    value: float
    route: Route | None


@dataclass
class OrderGraph:
    """Node r is row r and node `rows` the hit. A second copy of them holds the paths that q makes rare."""

    problem: Problem
    p: Leading
    q: Leading
    budget: Budget
    _trees: dict[float, Tree] = field(default_factory=dict)

    def __post_init__(self) -> None:
        problem = self.problem
        self._size, self._entries = problem.rows + 1, np.flatnonzero(problem.useful)
        self._source = problem.row[self._entries]
        self._target = np.where(problem.successor == -HIT, problem.rows, problem.successor)[self._entries]

    def _lengths(self, k: float) -> np.ndarray:
        return k * self.p.order[self._entries] - (k - 1) * self.q.order[self._entries]

    def _tree(self, k: float) -> Tree:
        if k not in self._trees:
            size, rare = self._size, self.q.order[self._entries] > TIE
            source = np.append(self._source, self._source + size)
            target = np.append(self._target + size * rare, self._target + size)
            self._trees[k] = shortest_paths(2 * size, source, target, np.tile(self._lengths(k), 2), 0, self.budget)
        return self._trees[k]

    def _as_entries(self, edges: list[int] | np.ndarray) -> list[int]:
        return self._entries[np.array(edges, int) % len(self._entries)].tolist()

    @cached_property
    def _onward(self) -> Tree:
        return shortest_paths(self._size, self._target, self._source, self._lengths(1), self.problem.rows, self.budget)

    def moment(self, k: float) -> Order:
        tree, hit = self._tree(k), self.problem.rows
        if tree.cycle:
            return self._diverging(np.array(tree.cycle) % len(self._entries))
        distance = tree.distance.reshape(2, -1).min(axis=0)
        route = Route(
            self._as_entries(tree.path_to(hit + self._size * int(np.argmin(tree.distance[hit :: self._size]))))
        )
        tight = np.flatnonzero(distance[self._source] + self._lengths(k) < distance[self._target] + 10 * TIE)
        component = components(self._size, self._source[tight], self._target[tight])
        tight, component = tight[component >= 0], component[component >= 0]
        gain = (k * self.p.log_coefficient[self._entries] - (k - 1) * self.q.log_coefficient[self._entries])[tight]

        def shrinks(among: np.ndarray, margin: float) -> bool:
            return converges(self._source[tight[among]], self._target[tight[among]], gain[among] + margin, self.budget)

        if not len(tight) or shrinks(component >= 0, _NEAR_ONE):
            return Order(float(distance[hit]), route)
        if shrinks(component >= 0, -_NEAR_ONE):
            return Order(math.nan, route)
        labels = np.unique(component)
        while len(labels) > 1:
            first, second = np.array_split(labels, 2)
            labels = second if shrinks(np.isin(component, first), -_NEAR_ONE) else first
        inside = tight[component == labels[0]]
        heaviest = inside[np.argmax(gain[component == labels[0]])]
        back = fewest_edges(
            self._size, self._source[inside], self._target[inside], self._target[heaviest], self._source[heaviest]
        )
        return self._diverging(np.append(heaviest, inside[np.array(back, int)]))

    def _diverging(self, cycle: np.ndarray) -> Order:
        ways = [fewest_edges(self._size, self._source, self._target, 0, self._source[edge]) for edge in cycle[:20]]
        nearest = int(np.argmin(list(map(len, ways))))
        return Order(
            -math.inf, Route(self._as_entries(ways[nearest]), tuple(self._as_entries(np.roll(cycle, -nearest))))
        )

    def rare_share(self, k: float) -> Order:
        """The order of what the paths that are rare under q add to E[Y^k]."""
        tree, node = self._tree(k), self.problem.rows + self._size
        return Order(float(tree.distance[node]), Route(self._as_entries(tree.path_to(node))))

    @cached_property
    def log_ratio_orders(self) -> np.ndarray:
        """For each entry that q takes, the order of the zero-variance probability over q's."""
        value, problem = self._onward.distance, self.problem
        after = np.where(problem.successor == -HIT, 0.0, value[problem.successor.clip(0)])
        taken = self.q.order < np.inf
        orders = np.where(problem.useful, self.p.order + after, np.inf) - value[problem.row]
        return np.where(taken, orders - np.where(taken, self.q.order, 0), np.inf)

    def centred(self, k: float, deviation: np.ndarray, only_rare: bool = False) -> Order:
        """The order of E|Y/γ − 1|^k for k ≥ 2, and for any k whether it is above 0.

        Y/γ is a product of zero-variance probabilities over q's, so a martingale, and by Rosenthal's inequality
        its moment has the order of its increments'. `deviation` has each entry's order of |that ratio − 1|.
        """
        tree, value, row = self._tree(k), self._onward.distance, self.problem.row
        terms = tree.distance.reshape(2, -1)[:, row] + k * (value[row] - value[0] + deviation) + self.q.order
        if only_rare:
            terms[0, self.q.order <= TIE] = np.inf
        copy, entry = np.unravel_index(np.argmin(terms), terms.shape)
        if terms[copy, entry] == np.inf:
            return Order(math.inf, None)
        path, successor = self._as_entries(tree.path_to(row[entry] + copy * self._size)), self.problem.successor[entry]
        rest = self._as_entries(self._onward.path_to(successor)[::-1]) if successor >= 0 else []
        return Order(float(terms[copy, entry]), Route([*path, int(entry), *rest]))


# Reading orders in ε off a problem that is built at several values of it.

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
