"""A circuit's decision diagram, built gate by gate.

Its size depends on the order of the leaves, and no one rule finds a good order. So a few take turns, and the first to
finish is kept.
"""

from collections.abc import Callable, Generator, Iterator

from jaxrare.models.trees.graphs import depth_first
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.solvers.trees.circuit import MAX_NODES, TOO_MANY_NODES, Grouped
from jaxrare.solvers.trees.diagram import FALSE, TRUE, Diagram, Node

# In rough nanoseconds.
_WORK_OF_A_STEP, _STEPS_OF_A_TURN = 2000, 2000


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
