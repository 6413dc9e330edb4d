"""What the failure of one basic event does to a tree's state, as formulas in the state before it."""

import copy
import heapq
import itertools
import operator
from collections.abc import Iterable, Iterator
from functools import cache, reduce

from jaxrare.families.fault_trees.graphs import groups_of, reached, settling_order
from jaxrare.families.fault_trees.state import State, count_of, voted
from jaxrare.families.fault_trees.tree import COIN, DEPENDENCY, MUTEX, PAND, POR, SEQ, SPARE, Gate, Tree
from jaxrare.families.markov.expressions.expression import Expr, all_of, any_of, constant
from jaxrare.runtime.errors import shown

# Which dependencies a failure can set off, and whether the order in which they then fire can matter.


class Cascades:
    """It knows only the dependencies that are `ordered`."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.dependencies = [each for each in tree.of_kind(DEPENDENCY) if each in tree.ordered]
        self._after: dict[int, list[int]] = {}
        for each in self.dependencies:
            self._after.setdefault(tree.inputs(each)[0], []).append(each)
            # A dependency that a sequence holds back fires as soon as it may.
            for sequence in (x for x in tree.restrictions[tree.inputs(each)[1]] if tree.gates[x].kind == SEQ):
                for index in tree.inputs(sequence)[:-1]:
                    self._after.setdefault(index, []).append(each)
        self._triggering = tree.below(self._after)
        self.set_off_by = cache(self._set_off_by)

    def above(self, event: int, among: set[int]) -> set[int]:
        """The event, and the gates `among` these that its failure can reach at once."""
        return reached([event], lambda index: (gate for gate in self.tree.parents[index] if gate in among))

    def _set_off_by(self, event: int) -> list[int]:
        changing = self.above(event, self._triggering)
        return sorted({each for index in changing for each in self._after.get(index, ())})

    def following(self, dependency: int) -> list[int]:
        return self.set_off_by(self.tree.inputs(dependency)[1])

    def schedule(self, first: list[int]) -> Iterator[int]:
        """The dependencies to try if the `first` may be due, so that none is left waiting."""
        possible = sorted(reached(first, self.following))
        before: dict[int, list[int]] = {each: [] for each in possible}
        for each in possible:
            for later in self.following(each):
                before[later].append(each)
        return settling_order(possible, before.__getitem__)


def order_doubt(cascades: Cascades) -> str | None:
    """A sentence, if two failures can be due at one instant and a gate can tell which came first.

    It looks at the structure alone, so the answer may be the same in either order after all.
    """
    tree = cascades.tree
    chances = [index for index, event in tree.events.items() if event.chance]
    forced = {*chances, *(tree.inputs(each)[1] for each in cascades.dependencies)} & tree.ordered
    rivals = _Rivals(tree, forced)

    @cache
    def forced_after(event: int) -> int:
        dependencies = reached(cascades.set_off_by(event), cascades.following)
        return _mask([event, *(tree.inputs(each)[1] for each in dependencies)])

    forks = {frozenset(tree.inputs(each)[1] for each in cascades.set_off_by(event)) for event in tree.events}
    # The coin of a `pdep` is tossed before anything can trigger it.
    forks.add(frozenset(index for index in chances if not tree.names[index].startswith(COIN)))
    for fork in sorted(map(sorted, forks)):
        earlier = 0
        for event in fork:
            if found := earlier and rivals.between(earlier, forced_after(event)):
                first, second, gate = found
                return (
                    f"{tree.places[gate]}: {shown(tree.names[first])} and {shown(tree.names[second])} can be made to "
                    f"fail at the same instant, and {shown(tree.names[gate])} can tell which came first. The answer is "
                    "for one order, and another order could change it. To fix the order, let one trigger the other."
                )
            earlier |= forced_after(event)
    return _simultaneous_claims(tree)


def _mask(indices: Iterable[int]) -> int:
    return reduce(operator.or_, (1 << index for index in indices), 0)


def _members(mask: int) -> Iterator[int]:
    while mask:
        yield mask.bit_length() - 1
        mask ^= 1 << mask.bit_length() - 1


def sharing_groups(tree: Tree) -> list[list[int]]:
    """The groups of spare gates that compete for spares."""
    groups, found = groups_of(filter(None, tree.claimers), len(tree)), dict[int, list[int]]()
    for gate in tree.of_kind(SPARE):
        found.setdefault(groups[gate], []).append(gate)
    return [gates for gates in found.values() if len(gates) > 1]


class _Rivals:
    """The pairs of `forced` events whose order some gate can tell. A set of events is the bits of a number."""

    def __init__(self, tree: Tree, forced: set[int]) -> None:
        self._tree, self._under = tree, [0] * len(tree)
        for index in tree.rank if forced else ():
            inputs = (self._under[each] for each in tree.inputs(index))
            self._under[index] = reduce(operator.or_, inputs, (index in forced) << index)
        self._contests = [(gate, sides) for gate, sides in self._sides() if sum(map(bool, sides)) > 1]

    def _sides(self) -> Iterator[tuple[int, list[int]]]:
        """Gates, each with sets of events such that it can tell the order of two from different sets."""
        tree, under = self._tree, self._under
        for gate in tree.of_kind(PAND, POR):
            yield gate, [under[each] for each in tree.inputs(gate)]
        for gates in sharing_groups(tree):
            yield gates[0], [under[gate] for gate in gates]
        for gate in tree.of_kind(MUTEX):
            yield gate, [under[gate]] * 2
        for gate in tree.of_kind(SEQ):
            yield from ((gate, [under[each]] * 2) for each in tree.inputs(gate)[1:])
        # A spare that is claimed just before it fails stays active. That matters if its events act outside it.
        for spare in sorted(tree.dormant_modules):
            if any(under[gate] for gate in tree.claimers[spare]) and self._acts_outside(spare):
                yield from ((gate, [under[gate]] * 2) for gate in tree.claimers[spare])

    def _acts_outside(self, spare: int) -> bool:
        tree, inside = self._tree, self._tree.below([spare])
        return any(gate not in tree.claimers[spare] for gate in tree.parents[spare]) or any(
            tree.triggered[index] or tree.restrictions[index] or not inside.issuperset(tree.parents[index])
            for index in inside - {spare}
        )

    def between(self, some: int, others: int) -> tuple[int, int, int] | None:
        """One event of each set, and the gate."""
        for gate, sides in self._contests:
            firsts, seconds = ([(place, side & mask) for place, side in enumerate(sides) if side & mask]
                               for mask in (some, others))  # fmt: skip
            for (place, first), (other_place, second) in itertools.product(firsts, seconds):
                pairs = itertools.product(_members(first), _members(second)) if place != other_place else ()
                for one, other in (pair for pair in pairs if pair[0] != pair[1]):
                    return one, other, gate
        return None


def _simultaneous_claims(tree: Tree) -> str | None:
    """One event can fail two units in use only where they are not separate modules."""
    for gates in sharing_groups(tree):
        unit_of: dict[int, int] = {}
        for unit in dict.fromkeys(unit for gate in gates for unit in tree.inputs(gate)):
            for event in sorted(tree.below([unit]) & tree.events.keys()):
                if unit_of.setdefault(event, unit) != unit:
                    return (
                        f"{tree.places[gates[0]]}: the failure of {shown(tree.names[event])} can make two gates claim "
                        "a shared spare at the same instant. The answer is for one order, and another order could "
                        "change it."
                    )
    return None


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
