"""Binary decision diagrams of monotone conditions on independent leaves."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

FALSE, TRUE = 0, 1
MAX_NODES = 1_000_000
# In rough nanoseconds.
_WORK_OF_A_STEP = 3000
_MOST_PARTIAL_SETS = 200_000


class Node(NamedTuple):
    """The condition is `high` where the `leaf` has failed, and else `low`."""

    leaf: int
    low: int
    high: int


class Builder:
    """A condition is the number of its node. A later leaf is tested sooner, so joining one on top costs little."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._nodes = [Node(-1, FALSE, FALSE), Node(-1, TRUE, TRUE)]
        self._numbers: dict[Node, int] = {}
        self._joined: dict[tuple[int, int, int], int] = {}
        self.leaves = 0

    def new_leaf(self) -> int:
        self.leaves += 1
        return self._number(Node(self.leaves - 1, FALSE, TRUE))

    def all_of(self, conditions: Sequence[int]) -> int:
        return self.at_least(len(conditions), conditions)

    def any_of(self, conditions: Sequence[int]) -> int:
        return self.at_least(1, conditions)

    def at_least(self, threshold: int, conditions: Sequence[int]) -> int:
        reaching = [TRUE] + [FALSE] * threshold
        for done, condition in enumerate(sorted(conditions, key=lambda each: self._nodes[each].leaf), 1):
            fewest = max(threshold - (len(conditions) - done), 1)
            for count in range(min(done, threshold), fewest - 1, -1):
                with_this = self._join(FALSE, condition, reaching[count - 1])
                reaching[count] = self._join(TRUE, with_this, reaching[count])
        return reaching[threshold]

    def _number(self, node: Node) -> int:
        if node.low == node.high:
            return node.low
        if node not in self._numbers:
            self._numbers[node] = len(self._nodes)
            self._nodes.append(node)
        return self._numbers[node]

    def _known(self, deciding: int, a: int, b: int) -> int | None:
        if deciding in (a, b):
            return deciding
        return max(a, b) if min(a, b) <= TRUE or a == b else self._joined.get((deciding, min(a, b), max(a, b)))

    def _join(self, deciding: int, first: int, second: int) -> int:
        """An "or" if TRUE is `deciding`, and an "and" if FALSE is. Not recursive, since there may be many leaves."""
        waiting = [(first, second)] if self._known(deciding, first, second) is None else []
        while waiting:
            self._budget.spend(_WORK_OF_A_STEP, "Building the tree's decision diagram")
            a, b = waiting[-1]
            leaf = max(self._nodes[a].leaf, self._nodes[b].leaf)
            lows, highs = zip(self._branches(a, leaf), self._branches(b, leaf), strict=True)
            low, high = self._known(deciding, *lows), self._known(deciding, *highs)
            if low is None or high is None:
                waiting.append(lows if low is None else highs)
                continue
            self._joined[deciding, min(a, b), max(a, b)] = self._number(Node(leaf, low, high))
            waiting.pop()
            if len(self._joined) > 2 * MAX_NODES:
                raise LimitError(f"The tree's decision diagram passes the limit of {MAX_NODES:,} nodes.")
        joined = self._known(deciding, first, second)
        assert joined is not None
        return joined

    def _branches(self, number: int, leaf: int) -> tuple[int, int]:
        node = self._nodes[number]
        return (node.low, node.high) if node.leaf == leaf else (number, number)

    def diagram(self, root: int) -> "Diagram":
        """With just the nodes that this condition needs."""
        needed = {FALSE, TRUE, root}
        for number in range(root, TRUE, -1):
            if number in needed:
                needed.update(self._nodes[number][1:])
        new = {number: place for place, number in enumerate(sorted(needed))}
        nodes = [Node(leaf, new[low], new[high]) for leaf, low, high in map(self._nodes.__getitem__, new)]
        return Diagram(nodes, new[root], self.leaves)


def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if min(a, b) > ZERO else max(a, b)


def log_rest(log_chance: float) -> float:
    """Of the opposite event."""
    if log_chance < -1:
        return math.log1p(-math.exp(log_chance))
    return math.log(-math.expm1(log_chance)) if log_chance < 0 else ZERO


class Diagram(NamedTuple):
    """A node comes after its branches. The methods take the log of each leaf's chance of having failed."""

    nodes: list[Node]
    root: int
    leaves: int

    def log_chances(self, logs: Sequence[float]) -> list[float]:
        """Of each node's condition."""
        rests, found = list(map(log_rest, logs)), [ZERO, 0.0]
        for leaf, low, high in self.nodes[2:]:
            found.append(min(_log_add(logs[leaf] + found[high], rests[leaf] + found[low]), 0.0))
        return found

    def log_birnbaum(self, logs: Sequence[float]) -> list[float]:
        """For each leaf, the derivative of the root's chance in the leaf's."""
        below, rests = self.log_chances(logs), list(map(log_rest, logs))
        reaching, found = [ZERO] * len(self.nodes), [ZERO] * self.leaves
        reaching[self.root] = 0.0
        for number in range(len(self.nodes) - 1, TRUE, -1):
            (leaf, low, high), here = self.nodes[number], reaching[number]
            reaching[high] = _log_add(reaching[high], here + logs[leaf])
            reaching[low] = _log_add(reaching[low], here + rests[leaf])
            if below[high] > ZERO:
                found[leaf] = _log_add(found[leaf], here + below[high] + log_rest(below[low] - below[high]))
        return found

    def chances(self, leaves: Sequence[np.ndarray]) -> np.ndarray:
        """The root's, for arrays of the leaves' plain chances."""
        found: list[np.ndarray] = [np.zeros(1), np.ones(1)]
        for leaf, low, high in self.nodes[2:]:
            found.append(found[low] + leaves[leaf] * (found[high] - found[low]))
        return found[self.root]

    def survival(self, leaves: Sequence[np.ndarray]) -> np.ndarray:
        """The chance that the root's condition does not hold, for arrays of the leaves' chances of not failing."""
        found: list[np.ndarray] = [np.ones(1), np.zeros(1)]
        for leaf, low, high in self.nodes[2:]:
            found.append(leaves[leaf] * found[low] + (1 - leaves[leaf]) * found[high])
        return found[self.root]

    def holds(self, failed: set[int]) -> bool:
        number = self.root
        while number > TRUE:
            leaf, low, high = self.nodes[number]
            number = high if leaf in failed else low
        return number == TRUE

    def cut_sets(self, logs: Sequence[float]) -> Iterator[tuple[float, tuple[int, ...]]]:
        """The minimal ones, the likeliest first, each after the log of its chance. The search has a limit."""
        best = [ZERO, 0.0]
        for leaf, low, high in self.nodes[2:]:
            best.append(max(logs[leaf] + best[high], best[low]))
        # Of equally promising paths the newest goes first, or a symmetric tree would have them all extended in turn.
        ticket = itertools.count(0, -1)
        waiting = [(0.0, next(ticket), self.root, 0.0, tuple[int, ...]())]
        for _ in range(_MOST_PARTIAL_SETS):
            if not waiting:
                return
            _, _, number, log_chance, failed = heapq.heappop(waiting)
            if number == TRUE and not any(self.holds(set(failed) - {leaf}) for leaf in failed):
                yield log_chance, failed
            if number > TRUE:
                leaf, low, high = self.nodes[number]
                for branch, so_far, leaves in (
                    (high, log_chance + logs[leaf], (*failed, leaf)),
                    (low, log_chance, failed),
                ):
                    if so_far + best[branch] > ZERO:
                        heapq.heappush(
                            waiting, (-round(so_far + best[branch], 9), next(ticket), branch, so_far, leaves)
                        )
