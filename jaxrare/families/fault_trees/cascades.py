"""Which dependencies a failure can set off, and whether the order in which they then fire can matter."""

import itertools
import operator
from collections.abc import Iterable, Iterator
from functools import cache, reduce

from jaxrare.families.fault_trees.graphs import groups_of, reached, settling_order
from jaxrare.families.fault_trees.tree import COIN, DEPENDENCY, MUTEX, PAND, POR, SEQ, SPARE, Tree
from jaxrare.runtime.errors import shown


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
