"""Voting gates over independent leaves, and their decision diagram, which is built gate by gate.

Its size depends on the order of the leaves, and no one rule finds a good order. So a few take turns, and the first to
finish is kept.
"""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.families.fault_trees.graphs import depth_first
from jaxrare.numerics.logs import ZERO, log_rest
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

# Binary decision diagrams of monotone conditions on independent leaves.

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


MAX_NODES = 1_000_000
TOO_MANY_NODES = f"The tree's decision diagram passes the limit of {MAX_NODES:,} nodes."
# Of the gates within a unit, which are followed by recursion.
_DEEPEST = 30

# In rough nanoseconds.
_WORK_OF_A_STEP, _STEPS_OF_A_TURN = 2000, 2000


class Vote(NamedTuple):
    """A leaf has no `inputs`."""

    threshold: int
    inputs: tuple[int, ...]


class Circuit:
    """A condition is the number of its vote, which comes after its inputs. FALSE and TRUE are conditions too."""

    def __init__(self) -> None:
        self.votes = [Vote(1, ()), Vote(0, ())]
        # The condition that each leaf has failed.
        self.leaves: list[int] = []
        self._numbers: dict[Vote, int] = {}

    def new_leaf(self) -> int:
        self.leaves.append(len(self.votes))
        self.votes.append(Vote(1, ()))
        return self.leaves[-1]

    def all_of(self, conditions: Sequence[int]) -> int:
        return self.at_least(len(conditions), conditions)

    def any_of(self, conditions: Sequence[int]) -> int:
        return self.at_least(1, conditions)

    def at_least(self, threshold: int, conditions: Sequence[int]) -> int:
        vote = Vote(threshold - conditions.count(TRUE), tuple(each for each in conditions if each > TRUE))
        if not 0 < vote.threshold <= len(vote.inputs):
            return TRUE if vote.threshold <= 0 else FALSE
        if len(vote.inputs) == 1:
            return vote.inputs[0]
        if vote not in self._numbers:
            self._numbers[vote] = len(self.votes)
            self.votes.append(vote)
        return self._numbers[vote]

    def inputs(self, condition: int) -> tuple[int, ...]:
        return self.votes[condition].inputs


class Grouped:
    """The part of a circuit under its `root`, as `gates` over fewer and larger leaves, its units.

    A unit is a tree of "and" and "or" gates that shares nothing with the rest, such as a component's own failure modes.
    """

    def __init__(self, circuit: Circuit, root: int) -> None:
        self._circuit, self.root = circuit, root
        self._leaves = {condition: leaf for leaf, condition in enumerate(circuit.leaves)}
        conditions = [each for each, entering in depth_first([root], circuit.inputs) if not entering]
        uses = Counter(each for condition in conditions for each in circuit.inputs(condition))
        # Each comes after its inputs.
        self.gates: dict[int, Vote] = {}
        depths = dict.fromkeys(circuit.leaves, 0)
        for condition in filter(circuit.inputs, conditions):
            threshold, inputs = circuit.votes[condition]
            own = [each for each in inputs if uses[each] == 1 and depths.get(each, _DEEPEST) < _DEEPEST]
            if len(own) < 2 or 1 < threshold < len(inputs):
                self.gates[condition] = Vote(threshold, inputs)
            elif len(own) == len(inputs):
                depths[condition] = 1 + max(depths[each] for each in own)
            else:
                unit, joined = circuit.any_of(own) if threshold == 1 else circuit.all_of(own), set(own)
                rest = (unit, *(each for each in inputs if each not in joined))
                self.gates[condition] = Vote(min(threshold, len(rest)), rest)

    def inputs(self, condition: int) -> tuple[int, ...]:
        return self.gates[condition].inputs if condition in self.gates else ()

    def first_leaf(self, unit: int) -> int:
        return min(map(self.first_leaf, self._circuit.inputs(unit)), default=self._leaves.get(unit, 0))

    def log_chance(self, unit: int, logs: Sequence[float]) -> float:
        """From those of the circuit's leaves."""
        threshold, inputs = self._circuit.votes[unit]
        if not inputs:
            return logs[self._leaves[unit]]
        parts = [self.log_chance(each, logs) for each in inputs]
        return log_rest(math.fsum(map(log_rest, parts))) if threshold == 1 else math.fsum(parts)

    def diagram(self, of_units: Sequence[Node], root: int) -> Diagram:
        """The one over the circuit's leaves, from the nodes of one over the units."""
        needed = {root}
        for number in range(root, TRUE, -1):
            if number in needed:
                needed.update(of_units[number][1:])
        nodes, new = [Node(-1, FALSE, FALSE), Node(-1, TRUE, TRUE)], {FALSE: FALSE, TRUE: TRUE}

        def tested(condition: int, low: int, high: int) -> int:
            threshold, inputs = self._circuit.votes[condition]
            if not inputs:
                nodes.append(Node(self._leaves[condition], low, high))
            for each in inputs:
                low, high = (tested(each, low, high), high) if threshold == 1 else (low, tested(each, low, high))
            return len(nodes) - 1

        for number in sorted(needed - {FALSE, TRUE}):
            unit, low, high = of_units[number]
            new[number] = tested(unit, new[low], new[high])
            if len(nodes) > MAX_NODES:
                raise LimitError(TOO_MANY_NODES)
        return Diagram(nodes, new[root], len(self._leaves))


def diagram_of(circuit: Grouped, budget: Budget) -> Diagram:
    builders = [_Builder(circuit, order) for order in _orders(circuit)]
    turns = {builder: builder.turns() for builder in builders}
    while turns:
        for builder, turn in list(turns.items()):
            if (diagram := next(turn)) is not None:
                return diagram
            budget.spend(_WORK_OF_A_STEP * _STEPS_OF_A_TURN, "Building the tree's decision diagram")
            if builder.size > MAX_NODES:
                del turns[builder]
    raise LimitError(TOO_MANY_NODES)


def _orders(circuit: Grouped) -> list[tuple[int, ...]]:
    """Of the units, from the first that is tested to the last."""
    heights: dict[int, int] = {}
    for gate, vote in circuit.gates.items():
        heights[gate] = 1 + max(heights.get(each, 0) for each in vote.inputs)

    def as_met(key: Callable[[int], int]) -> list[int]:
        walk = depth_first([circuit.root], lambda condition: sorted(circuit.inputs(condition), key=key))
        return [each for each, entering in walk if entering and each > TRUE and each not in circuit.gates]

    shallow_first, deep_first = as_met(lambda each: heights.get(each, 0)), as_met(lambda each: -heights.get(each, 0))
    as_made = sorted(shallow_first, key=circuit.first_leaf)
    return list(dict.fromkeys(map(tuple, (shallow_first, as_made, deep_first, as_made[::-1]))))


class _Builder:
    """The diagram for one order of the units. A node has the level of its unit in that, and two branches."""

    def __init__(self, circuit: Grouped, order: tuple[int, ...]) -> None:
        self._circuit, self._order = circuit, order
        self._nodes = [(len(order), FALSE, FALSE), (len(order), TRUE, TRUE)]
        self._numbers: dict[tuple[int, int, int], int] = {}
        # For "and" and for "or", the pairs that have been joined.
        self._joined: dict[int, dict[tuple[int, int], int]] = {FALSE: {}, TRUE: {}}
        self._steps = 0

    @property
    def size(self) -> int:
        return len(self._nodes)

    def turns(self) -> Iterator[Diagram | None]:
        """None after each turn, and at last the diagram."""
        nodes = {FALSE: FALSE, TRUE: TRUE}
        nodes |= {unit: self._node(level, FALSE, TRUE) for level, unit in enumerate(self._order)}
        for gate, (threshold, inputs) in self._circuit.gates.items():
            nodes[gate] = yield from self._at_least(threshold, [nodes[each] for each in inputs])
        units = [*self._order, -1]
        of_units = [Node(units[level], low, high) for level, low, high in self._nodes]
        yield self._circuit.diagram(of_units, nodes[self._circuit.root])

    def _at_least(self, threshold: int, inputs: list[int]) -> Generator[None, None, int]:
        """The inputs that are tested last go first, since joining one on top costs little."""
        reaching = [TRUE] + [FALSE] * threshold
        for done, node in enumerate(sorted(inputs, key=lambda each: -self._nodes[each][0]), 1):
            fewest = max(threshold - (len(inputs) - done), 1)
            for count in range(min(done, threshold), fewest - 1, -1):
                with_this = yield from self._join(FALSE, node, reaching[count - 1])
                reaching[count] = yield from self._join(TRUE, with_this, reaching[count])
        return reaching[threshold]

    def _node(self, level: int, low: int, high: int) -> int:
        if low == high:
            return low
        number = self._numbers.setdefault(node := (level, low, high), len(self._nodes))
        if number == len(self._nodes):
            self._nodes.append(node)
        return number

    def _join(self, deciding: int, first: int, second: int) -> Generator[None, None, int]:
        """An "or" if TRUE is `deciding`, and an "and" if FALSE is. Not recursive, since there may be many leaves."""
        nodes, joined = self._nodes, self._joined[deciding]
        # A pair waits with a level once its branches are under way. Their results are then the last two.
        waiting: list[tuple[int, int, int | None]] = [(first, second, None)]
        results: list[int] = []
        while waiting:
            a, b, level = waiting.pop()
            if a > b:
                a, b = b, a
            if level is not None:
                high = results.pop()
                results[-1] = joined[a, b] = self._node(level, results[-1], high)
            elif a <= TRUE or a == b:
                results.append(deciding if deciding in (a, b) else b)
            elif (known := joined.get((a, b))) is not None:
                results.append(known)
            else:
                (a_level, a_low, a_high), (b_level, b_low, b_high) = nodes[a], nodes[b]
                if a_level < b_level:
                    waiting += (a, b, a_level), (a_high, b, None), (a_low, b, None)
                elif b_level < a_level:
                    waiting += (a, b, b_level), (a, b_high, None), (a, b_low, None)
                else:
                    waiting += (a, b, a_level), (a_high, b_high, None), (a_low, b_low, None)
                self._steps += 1
                if self._steps % _STEPS_OF_A_TURN == 0:
                    yield None
        return results[0]
