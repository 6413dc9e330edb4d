"""What the failure of one basic event does to a tree's state, as formulas in the state before it."""

import copy
import heapq
import itertools
import operator
from collections.abc import Iterator
from functools import reduce

from jaxrare.families.fault_trees.cascades import Cascades
from jaxrare.families.fault_trees.state import State, count_of, voted
from jaxrare.families.fault_trees.tree import MUTEX, PAND, POR, SEQ, SPARE, Gate
from jaxrare.families.markov.expressions.expression import Expr, all_of, any_of, constant

# A gate with more inputs is updated from those that changed, and not built again.
_FEW_INPUTS = 8


class Failing:
    """It holds only what has changed, so its work does not grow with the rest of the tree."""

    def __init__(self, state: State, cascades: Cascades) -> None:
        self._state, self._tree, self._cascades = state, state.tree, cascades
        self._values: dict[int, Expr] = {}
        self._failed: dict[int, Expr] = {}
        self._counts: dict[int, Expr] = {}
        self._in_use: dict[int, Expr] = {}
        self._activated: dict[int, Expr] = {}

    def updates(self, event: int) -> dict[Expr, Expr]:
        """The new values of the variables, once the event and all that it sets off have failed."""
        self._fail(event, constant(True))
        for dependency in self._cascades.schedule(self._cascades.set_off_by(event)):
            trigger, dependent = self._tree.inputs(dependency)
            self._state.spend(dependency, 1)
            is_due = self._has_failed(trigger) & ~self._has_failed(dependent)
            if not is_due.is_constant or is_due.value:
                self._fail(dependent, is_due & self.is_allowed(dependent))
        new = {self._state.variables[index]: value for index, value in self._values.items()}
        return new | {self._state.activated[spare]: value for spare, value in self._activated.items()}

    def is_allowed(self, event: int) -> Expr:
        """Whether the event can fail now without breaking a restriction."""
        if not self._tree.restrictions[event]:
            return constant(True)
        trial = copy.copy(self)
        vars(trial).update({name: dict(value) for name, value in vars(self).items() if isinstance(value, dict)})
        trial._fail(event, constant(True))
        restrictions = self._tree.restrictions[event]
        return all_of(trial._holds(each) & self._is_its_turn(event, each) for each in restrictions)

    def _is_its_turn(self, event: int, restriction: int) -> Expr:
        """An event that a sequence lists waits for the input before it, even one that it would itself make fail."""
        gate, positions = self._tree.gates[restriction], self._state.positions(restriction).get(event, ())
        return all_of(self._has_failed(gate.inputs[each - 1]) for each in positions if each and gate.kind == SEQ)

    def _holds(self, restriction: int) -> Expr:
        inputs = self._tree.inputs(restriction)
        self._state.spend(restriction, len(inputs))
        if self._tree.gates[restriction].kind == MUTEX:
            return count_of([self._has_failed(each) for each in inputs]) <= 1
        pairs = (pair for pair in itertools.pairwise(inputs) if pair[1] in self._failed)
        return all_of(self._has_failed(earlier) | ~self._has_failed(later) for earlier, later in pairs)

    def _value(self, index: int) -> Expr:
        return self._values.get(index, self._state.variables[index])

    def _has_failed(self, index: int) -> Expr:
        return self._failed.get(index, self._state.failed[index])

    def _fail(self, event: int, when: Expr) -> None:
        """The gates above the event follow, the lowest first. Those that no variable depends on are left out."""
        tree = self._tree
        self._values[event] = when.where(tree.events[event].phases, self._value(event))
        # For each element that may have changed, whether it had failed before.
        before = {event: self._has_failed(event)}
        self._failed[event] = before[event] | when
        changed_inputs: dict[int, list[int]] = {}
        waiting = [(tree.rank[event], event)]
        while waiting:
            index = heapq.heappop(waiting)[1]
            if index != event:
                before[index] = self._has_failed(index)
                self._failed[index] = self._gate(index, changed_inputs[index], before)
            for gate in (gate for gate in tree.parents[index] if gate in tree.ordered):
                if gate not in changed_inputs:
                    heapq.heappush(waiting, (tree.rank[gate], gate))
                changed_inputs.setdefault(gate, []).append(index)

    def _gate(self, index: int, changed: list[int], before: dict[int, Expr]) -> Expr:
        gate = self._tree.gates[index]
        self._state.spend(index, len(gate.inputs) if gate.kind == SPARE else min(len(gate.inputs), _FEW_INPUTS))
        if gate.kind == SPARE:
            return self._claim(index, gate, changed)
        if gate.kind not in (PAND, POR):
            return self._at_least(gate.threshold, index, changed, before)
        self._values[index] = self._value(index) | any_of(self._overtakings(index, changed, before))
        if gate.kind == POR:
            return self._has_failed(gate.inputs[0]) & ~self._values[index]
        return self._at_least(len(gate.inputs), index, changed, before) & ~self._values[index]

    def _at_least(self, threshold: int, index: int, changed: list[int], before: dict[int, Expr]) -> Expr:
        inputs = self._tree.inputs(index)
        if len(inputs) <= _FEW_INPUTS:
            return voted(threshold, [self._has_failed(each) for each in inputs])
        times = self._state.positions(index)
        gains = ((self._failed[each] & ~before[each]).where(len(times[each]), 0) for each in changed)
        self._counts[index] = reduce(operator.add, gains, self._counts.get(index, self._state.count(index)))
        return self._counts[index] >= threshold

    def _overtakings(self, index: int, changed: list[int], before: dict[int, Expr]) -> Iterator[Expr]:
        """For each input of a priority gate that may have just failed: whether that came too soon."""
        gate = self._tree.gates[index]
        for each in changed:
            for position in filter(None, self._state.positions(index)[each]):
                ahead = gate.inputs[position - 1 if gate.kind == PAND else 0]
                was_first = before[ahead] if gate.exclusive and ahead in before else self._has_failed(ahead)
                yield self._failed[each] & ~before[each] & ~was_first

    def _claim(self, index: int, gate: Gate, changed: list[int]) -> Expr:
        """If the input in use has failed, the gate moves on to the next that works and that no other gate uses."""
        tree, used = self._tree, self._value(index)
        new, following = used, constant(len(gate.inputs))
        first = min(self._state.positions(index)[each][0] for each in changed)
        for position in reversed(range(first, len(gate.inputs))):
            spare = gate.inputs[position]
            if spare in changed:
                new = ((used == position) & self._has_failed(spare)).where(following, new)
            following = (self._has_failed(spare) | self._is_taken(spare)).where(following, position)
        self._values[index] = new
        for position, spare in enumerate(gate.inputs[first + 1 :], first + 1):
            if len(tree.claimers[spare]) > 1:
                self._in_use[spare] = self._is_taken(spare) | (new == position)
        self._activate(index)
        return new >= len(gate.inputs)

    def _is_taken(self, spare: int) -> Expr:
        if len(self._tree.claimers[spare]) == 1:
            return constant(False)
        return self._in_use.get(spare, self._state.in_use(spare))

    def _is_activated(self, spare: int | None) -> Expr:
        return constant(True) if spare is None else self._activated.get(spare, self._state.activated[spare])

    def _activate(self, first: int) -> None:
        """An active gate activates the module that it uses, and so the spare gates within that."""
        tree, waiting = self._tree, [first]
        while waiting:
            gate = waiting.pop()
            for position, spare in enumerate(tree.inputs(gate)):
                if spare in self._state.activated:
                    self._state.spend(gate, 1)
                    is_claimed = (self._value(gate) == position) & self._is_activated(tree.gates[gate].module)
                    self._activated[spare] = self._is_activated(spare) | is_claimed
                    waiting += tree.spare_gates_in.get(spare, ())
