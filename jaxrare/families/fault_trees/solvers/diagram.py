"""Binary decision diagrams of monotone conditions on independent leaves."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.numerics.logs import ZERO, log_rest

FALSE, TRUE = 0, 1
_MOST_PARTIAL_SETS = 200_000


class Node(NamedTuple):
    """The condition is `high` where the `leaf` has failed, and else `low`."""

    leaf: int
    low: int
    high: int


def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if min(a, b) > ZERO else max(a, b)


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
