"""A dynamic fault tree's elements, and which of them can sway which."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from jaxrare.families.fault_trees.graphs import reached, strong_components

# An `and` and an `or` are votes too.
VOTE, PAND, POR, SPARE = GATES = "vote", "pand", "por", "spare"
SEQ, MUTEX = RESTRICTIONS = "seq", "mutex"
DEPENDENCY = "fdep"
# A name that no file declared begins with a #. These are for a `pdep`'s coin, and for a part of another element.
COIN, PART = "#coin of ", "#part of "


class Event(NamedTuple):
    """It fails after its `phases`, each at the `rate`; or else at the start, with a `chance`.

    `module` is the spare that it belongs to. Until that is activated, the rate is times the `dormancy`.
    """

    rate: float = 0.0
    dormancy: float = 1.0
    phases: int = 1
    repair: float = 0.0
    chance: float | None = None
    module: int | None = None

    @property
    def inputs(self) -> tuple[int, ...]:
        return ()


class Gate(NamedTuple):
    """A vote fails with `threshold` of its inputs. A dependency's inputs are its trigger and one basic event.

    To an `exclusive` priority gate, inputs that fail together are out of order. A spare gate may lie in a `module`.
    """

    kind: str
    inputs: tuple[int, ...]
    threshold: int = 0
    exclusive: bool = False
    module: int | None = None


Element = Event | Gate
Shape = tuple[tuple[Element, ...], int]


def can_fail(element: Element) -> bool:
    return isinstance(element, Event) or element.kind in GATES


@dataclass(frozen=True, eq=False)
class Tree:
    """Elements go by their positions. `places` has each one's file and line."""

    elements: tuple[Element, ...]
    names: tuple[str, ...]
    places: tuple[str, ...]
    top: int

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def shape(self) -> Shape:
        """Trees that differ only in their names have the same."""
        return self.elements, self.top

    @cached_property
    def structures(self) -> dict[tuple[int, bool], Any]:
        """What `structure_of` has built for it, which the solver, the causes and the sampler share."""
        return {}

    @cached_property
    def events(self) -> dict[int, Event]:
        return {index: each for index, each in enumerate(self.elements) if isinstance(each, Event)}

    @cached_property
    def gates(self) -> dict[int, Gate]:
        """Restrictions and dependencies included."""
        return {index: each for index, each in enumerate(self.elements) if isinstance(each, Gate)}

    def of_kind(self, *kinds: str) -> list[int]:
        return [index for index, gate in self.gates.items() if gate.kind in kinds]

    def inputs(self, index: int) -> tuple[int, ...]:
        return self.elements[index].inputs

    def below(self, indices: Iterable[int]) -> set[int]:
        """Themselves included."""
        return reached(indices, self.inputs)

    @cached_property
    def rank(self) -> dict[int, int]:
        """A gate's is higher than those of its inputs."""
        return {index: rank for rank, (index,) in enumerate(strong_components(range(len(self)), self.inputs))}

    def _listing(self, kinds: tuple[str, ...], positions: slice = slice(None)) -> list[list[int]]:
        """For each element, the gates of these kinds that have it at one of these positions."""
        found: list[list[int]] = [[] for _ in self.elements]
        for gate in self.of_kind(*kinds):
            for index in dict.fromkeys(self.inputs(gate)[positions]):
                found[index].append(gate)
        return found

    @cached_property
    def parents(self) -> list[list[int]]:
        return self._listing(GATES)

    @cached_property
    def claimers(self) -> list[list[int]]:
        """The spare gates that may use each element."""
        return self._listing((SPARE,))

    @cached_property
    def triggered(self) -> list[list[int]]:
        """The dependencies that each element triggers."""
        return self._listing((DEPENDENCY,), slice(1))

    @cached_property
    def dependencies(self) -> list[list[int]]:
        """The dependencies that make each element fail."""
        return self._listing((DEPENDENCY,), slice(1, None))

    @cached_property
    def restrictions(self) -> list[list[int]]:
        """Those that may keep each basic event from failing."""
        found: list[list[int]] = [[] for _ in self.elements]
        for restriction in self.of_kind(*RESTRICTIONS):
            for event in self.below([restriction]) & self.events.keys():
                found[event].append(restriction)
        return found

    @cached_property
    def dormant_spares(self) -> set[int]:
        """Those whose activation matters."""
        return {each.module for each in self.elements if each.module is not None}

    @cached_property
    def dormant_modules(self) -> set[int]:
        """Those of them that are more than one basic event."""
        members = (each for index, each in enumerate(self.elements) if each.module != index or index in self.gates)
        return {each.module for each in members if each.module is not None}

    @cached_property
    def spare_gates_in(self) -> dict[int | None, list[int]]:
        """For each module."""
        found: dict[int | None, list[int]] = {}
        for gate in self.of_kind(SPARE):
            found.setdefault(self.gates[gate].module, []).append(gate)
        return found

    def swaying(self, index: int) -> list[int]:
        """The elements on which the future of this one directly depends."""
        element = self.elements[index]
        if isinstance(element, Gate) and element.kind == DEPENDENCY:
            return [element.inputs[0]]
        is_claimed = index in self.dormant_spares or len(self.claimers[index]) > 1
        return [
            *element.inputs,
            *self.dependencies[index],
            *self.restrictions[index],
            *(self.claimers[index] if is_claimed else ()),
            *(() if element.module in (None, index) else (element.module,)),
        ]

    @cached_property
    def ordered(self) -> set[int]:
        """The elements whose failures must be taken one at a time, in their order.

        A dependency that is not among them is the same as an `or` of its trigger and its event.
        """
        return reached(self.of_kind(PAND, POR, SPARE, *RESTRICTIONS), self.swaying)

    @cached_property
    def recovering(self) -> set[int]:
        """The elements that a repair may restore."""
        return reached((index for index, event in self.events.items() if event.repair), self.parents.__getitem__)

    def part(self, top: int) -> "Tree":
        """The tree of just what can sway this element."""
        kept = sorted(reached([top], self.swaying))
        new = {index: position for position, index in enumerate(kept)}

        def moved(element: Element) -> Element:
            element = element._replace(module=None if element.module is None else new[element.module])
            if isinstance(element, Event):
                return element
            return element._replace(inputs=tuple(new[index] for index in element.inputs))

        names, places = (tuple(column[index] for index in kept) for column in (self.names, self.places))
        return Tree(tuple(moved(self.elements[index]) for index in kept), names, places, new[top])
