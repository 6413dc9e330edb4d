"""Voting gates over independent leaves, and their decision diagram.

A diagram's size depends on the order of its leaves, and no one rule finds a good order. So a few take turns, and the
first to finish is kept.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

from jaxrare.models.trees.graphs import depth_first
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.solvers.trees.diagram import FALSE, TRUE, Diagram, Node

MAX_NODES = 1_000_000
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

    def diagram(self, root: int, budget: Budget) -> Diagram:
        builders = [_Builder(self, order) for order in self._orders(root)]
        turns = {builder: builder.turns(root) for builder in builders}
        while turns:
            for builder, turn in list(turns.items()):
                if (diagram := next(turn)) is not None:
                    return diagram
                budget.spend(_WORK_OF_A_STEP * _STEPS_OF_A_TURN, "Building the tree's decision diagram")
                if builder.size > MAX_NODES:
                    del turns[builder]
        raise LimitError(f"The tree's decision diagram passes the limit of {MAX_NODES:,} nodes.")

    def _orders(self, root: int) -> list[list[int]]:
        """Of the leaves' conditions, from the first that is tested to the last."""
        heights = [0] * len(self.votes)
        for condition, vote in enumerate(self.votes):
            heights[condition] = max((heights[each] + 1 for each in vote.inputs), default=0)

        def as_met(key: Callable[[int], int]) -> list[int]:
            walk = depth_first([root], lambda condition: sorted(self.inputs(condition), key=key))
            return [each for each, entering in walk if entering and each > TRUE and not self.inputs(each)]

        shallow_first, deep_first = as_met(heights.__getitem__), as_met(lambda each: -heights[each])
        orders = shallow_first, sorted(shallow_first), deep_first, sorted(shallow_first, reverse=True)
        return [list(order) for order in dict.fromkeys(map(tuple, orders))]


class _Builder:
    """The diagram for one order of the leaves. A node has the `level` of its leaf in that, and two branches."""

    def __init__(self, circuit: Circuit, order: list[int]) -> None:
        self._circuit, self._order = circuit, order
        self._nodes = [(len(order), FALSE, FALSE), (len(order), TRUE, TRUE)]
        self._numbers: dict[tuple[int, int, int], int] = {}
        # For "and" and for "or", the pairs that have been joined.
        self._joined: dict[int, dict[tuple[int, int], int]] = {FALSE: {}, TRUE: {}}
        self._steps = 0

    @property
    def size(self) -> int:
        return len(self._nodes)

    def turns(self, root: int) -> Iterator[Diagram | None]:
        """None after each turn, and at last the diagram."""
        circuit, nodes = self._circuit, {FALSE: FALSE, TRUE: TRUE}
        nodes |= {leaf: self._node(level, FALSE, TRUE) for level, leaf in enumerate(self._order)}
        for condition, entering in depth_first([root], circuit.inputs):
            if not entering and condition not in nodes:
                threshold, inputs = circuit.votes[condition]
                nodes[condition] = yield from self._at_least(threshold, [nodes[each] for each in inputs])
        yield self._diagram(nodes[root])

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

    def _diagram(self, root: int) -> Diagram:
        """With just the nodes that this one needs, and the leaves by the circuit's numbers."""
        needed = {FALSE, TRUE, root}
        for number in range(root, TRUE, -1):
            if number in needed:
                needed.update(self._nodes[number][1:])
        new = {number: place for place, number in enumerate(sorted(needed))}
        leaf_of = {condition: leaf for leaf, condition in enumerate(self._circuit.leaves)}
        leaves = [*map(leaf_of.__getitem__, self._order), -1]
        nodes = [Node(leaves[level], new[low], new[high]) for level, low, high in map(self._nodes.__getitem__, new)]
        return Diagram(nodes, new[root], len(leaf_of))
