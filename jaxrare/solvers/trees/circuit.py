"""Voting gates over independent leaves."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxrare.models.trees.graphs import depth_first
from jaxrare.runtime.errors import LimitError
from jaxrare.solvers.trees.diagram import FALSE, TRUE, Diagram, Node, log_rest

MAX_NODES = 1_000_000
TOO_MANY_NODES = f"The tree's decision diagram passes the limit of {MAX_NODES:,} nodes."
# Of the gates within a unit, which are followed by recursion.
_DEEPEST = 30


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
