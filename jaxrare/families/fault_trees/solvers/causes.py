"""The likeliest ways in which a fault tree fails, and how much each basic event matters."""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxrare.families.fault_trees.questions import Asked
from jaxrare.families.fault_trees.solvers.circuit import Diagram
from jaxrare.families.fault_trees.solvers.lattice import SMALLEST, Lattice, LatticeRepetition
from jaxrare.families.fault_trees.solvers.layers import bounds_of, lower_diagram
from jaxrare.families.fault_trees.solvers.modular import Structure, TreeSolver, log_event_chance, structure_of
from jaxrare.families.fault_trees.translation import translated
from jaxrare.families.fault_trees.tree import COIN, PART, Event, Tree
from jaxrare.numerics.logs import LN10, ZERO, exp
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

MOST_WAYS = 10
_MOST_CUT_SETS, _MOST_ENDINGS = 200, 1000
# A thinned lattice gets this many repetitions, and up to this many if that leaves it less precise than this.
_FEWEST_REPETITIONS, _MOST_REPETITIONS, _PRECISION = 4, 16, 0.005
# The steps in the log of a rate for a slope: of a closed form, and of a solver's value.
_SHIFT, _SOLVED_SHIFT = 1e-5, 1e-4
# For a diagram that is cut: the share of the chance that it may lack, and how many times that is clear of it.
_WANTED_GAP, _CLEAR = 1e-4, 100


@dataclass(frozen=True)
class Way:
    """A minimal set of basic events, in an order in which they bring the top down.

    `probability` is the chance that they do so with no other event's help, and `share` is that over the top's.
    """

    events: list[str]
    probability: float
    log10_probability: float
    share: float


@dataclass(frozen=True)
class Importance:
    """`elasticity` is the percentage by which the top's probability grows with 1% more of the event's rate or `prob`.

    `error` is its standard error. The classical measures are None for an event in a dynamic module.
    """

    elasticity: float
    error: float = 0.0
    birnbaum: float | None = None
    criticality: float | None = None
    achievement_worth: float | None = None


@dataclass(frozen=True)
class Causes:
    """Those `of` the "unreliability" or the "unavailability" at a `time`, which has this `log10_value`.

    That has the relative standard `error`, which is 0 unless a module or the diagram was too large to follow whole.
    """

    of: str
    time: float
    log10_value: float
    error: float
    ways: list[Way]
    importance: dict[str, Importance]


# The log of a way's chance, and its events.
_Found = tuple[float, tuple[int, ...]]


class _Module:
    """A dynamic module without repair. `elasticities` has a row for each repetition, whose mean is the estimate."""

    def __init__(self, tree: Tree, time: float, budget: Budget) -> None:
        if tree.recovering or time == math.inf:
            raise LimitError("Only a module without repair can be followed, and only for a finite time.")
        self._lattice, self._random = Lattice(translated(tree, budget), time, budget), np.random.default_rng(0)
        self._width, self._budget = self._lattice.usual_width // 2, budget
        chances, slopes, heaviest = list[float](), list[np.ndarray](), 0.0
        for repetition in self._repetitions(budget):
            if not chances:
                self._endings = self._lattice.endings(repetition, _MOST_ENDINGS)
            chances.append(repetition.chance)
            heaviest = max(heaviest, repetition.heaviest * repetition.is_thinned)
            slopes.append(self._lattice.slopes(repetition))
            if len(chances) >= _FEWEST_REPETITIONS and _error_of(np.array(chances)) <= _PRECISION * np.mean(chances):
                break
        chance = float(np.mean(chances))
        if chance < SMALLEST:
            raise LimitError("No failure of a module was found.")
        self.log_chance = min(math.log(chance), 0.0)
        # Repetitions that agree may all have dropped the same part, as heavy as a state that was kept by luck.
        self.error = max(float(_error_of(np.array(chances))), heaviest / len(chances)) / chance
        self.elasticities = np.mean(slopes, axis=0) / chance
        self.errors = _error_of(np.array(slopes) - np.outer(chances, self.elasticities)) / chance

    def _repetitions(self, budget: Budget) -> Iterator[LatticeRepetition]:
        """They leave work for the ways, and for other modules."""
        half_the_work, left_for_others = budget.work / 2, budget.work / 4
        for number in range(1, _MOST_REPETITIONS + 1):
            yield (repetition := self._lattice.repeat(self._random, self._width, budget, keeps_layers=True))
            reserve = half_the_work if number >= _FEWEST_REPETITIONS else left_for_others
            if not repetition.is_thinned or (number > 1 and budget.work < reserve):
                return

    @cached_property
    def ways(self) -> list[_Found]:
        sets = [frozenset(each) for each in self._endings]
        orders = dict(zip(reversed(sets), reversed(self._endings), strict=True))
        minimal = (each for each in dict.fromkeys(sets) if not any(other < each for other in orders))
        chances = dict[frozenset[int], float]()
        try:
            for each in itertools.islice(minimal, MOST_WAYS):
                chances[each] = self._lattice.repeat(self._random, self._width, self._budget, each).chance
        except LimitError:
            # The likeliest come first.
            if not chances:
                raise
        return [(math.log(chance), orders[each]) for each, chance in chances.items() if chance > 0]


class _RepairedModule:
    """The first failure of a module with repair. It is solved again for each event's slope, and for each way."""

    error = 0.0

    def __init__(self, tree: Tree, asked: Asked, max_states: int, budget: Budget) -> None:
        self._tree, self._asked, self._limits = tree, asked._replace(element=tree.top), (max_states, budget, budget)
        self.log_chance = self._log_chance({})
        if self.log_chance == ZERO:
            raise LimitError("A module cannot fail.")
        self.elasticities, self.errors, factor = np.zeros(len(tree)), np.zeros(len(tree)), math.exp(-_SOLVED_SHIFT)
        for index, event in tree.events.items():
            rarer = event._replace(rate=event.rate * factor, chance=event.chance and event.chance * factor)
            self.elasticities[index] = (self.log_chance - self._log_chance({index: rarer})) / _SOLVED_SHIFT
        self.ways = [(self._log_chance_alone(events), events) for events in self._likely_sets()]

    def _log_chance(self, changed: dict[int, Event]) -> float:
        tree = replace(self._tree, elements=tuple(changed.get(*pair) for pair in enumerate(self._tree.elements)))
        return min(TreeSolver(*self._limits).log_value(tree, self._asked), 0.0)

    def _log_chance_alone(self, events: tuple[int, ...]) -> float:
        return self._log_chance({index: Event() for index in self._tree.events if index not in events})

    def _likely_sets(self) -> list[tuple[int, ...]]:
        """A set of events that is down for a share of the time goes down about as often as one of them is repaired."""
        tree, (max_states, budget, _) = self._tree, self._limits
        being_down = self._asked._replace(first_failure=False)
        structure = structure_of(tree, being_down, budget)
        leaves = list(_leaves(structure, being_down, max_states, budget))
        diagram, _ = _diagram(structure, [leaf.log_chance for leaf in leaves], budget)
        indices, found = {_own_name(tree.names[index]): index for index in tree.events}, dict[tuple[int, ...], float]()
        for log_chance, names in _likeliest_ways(diagram, leaves, _MOST_CUT_SETS):
            if not indices.keys() >= set(names):
                raise LimitError("A module within a module cannot be followed.")
            events = tuple(indices[name] for name in names)
            found[events] = log_chance + math.log1p(being_down.time * sum(tree.events[each].repair for each in events))
        return heapq.nlargest(MOST_WAYS, found, key=found.__getitem__)


def _error_of(values: np.ndarray) -> np.ndarray:
    """Of the mean along the first axis. A single value is exact."""
    return values.std(axis=0, ddof=1) / math.sqrt(len(values)) if len(values) > 1 else np.zeros(values.shape[1:])


class _Leaf(NamedTuple):
    """A basic event, or a module. One that cannot be followed has no `inside`, and counts as one event."""

    log_chance: float
    names: tuple[str, ...]
    inside: _Module | _RepairedModule | None = None
    elasticity: float = 1.0

    def ways(self) -> list[tuple[float, tuple[str, ...]]]:
        found = [(self.log_chance, (0,))] if self.inside is None else self.inside.ways
        return [(log_chance, tuple(self.names[each] for each in events)) for log_chance, events in found]


def causes_of(tree: Tree, asked: Asked, max_states: int, budget: Budget) -> Causes | None:
    """None if the element cannot fail."""
    structure = structure_of(tree, asked, budget)
    leaves = list(_leaves(structure, asked, max_states, budget))
    logs = [leaf.log_chance for leaf in leaves]
    diagram, gap = _diagram(structure, logs, budget)
    if (log_value := diagram.log_chances(logs)[diagram.root]) == ZERO:
        return None
    whole = (index for index, leaf in zip(structure.leaves, leaves, strict=True) if leaf.inside is None)
    unknown = {name for index in whole if index in structure.dynamic for name in structure.tree.part(index).names}
    names = (tree.names[index] for index in tree.events)
    importance = {_own_name(name): Importance(0.0) for name in names if name not in unknown}
    errors = dict[int, float]()
    for leaf, log_birnbaum in zip(leaves, diagram.log_birnbaum(logs), strict=True):
        criticality = exp(log_birnbaum + leaf.log_chance - log_value)
        if (inside := leaf.inside) is None:
            worth = 1 - math.expm1(leaf.log_chance) * exp(log_birnbaum - log_value)
            # The cut may have taken all the ways of an event that matters so little.
            classical = (exp(log_birnbaum), criticality, worth) if criticality >= _CLEAR * gap else ()
            importance[leaf.names[0]] = Importance(criticality * leaf.elasticity, gap * leaf.elasticity, *classical)
            continue
        # Modules of one shape share their repetitions, so their errors add.
        errors[id(inside)] = errors.get(id(inside), 0.0) + criticality * inside.error
        for name, elasticity, error in zip(leaf.names, inside.elasticities, inside.errors, strict=True):
            if elasticity:
                importance[name] = Importance(criticality * float(elasticity), criticality * float(error))
    ways = [
        Way(list(events), exp(log_chance), log_chance / LN10, exp(log_chance - log_value))
        for log_chance, events in _likeliest_ways(diagram, leaves)
    ]
    ranked = dict(sorted(importance.items(), key=lambda each: -round(abs(each[1].elasticity), 12)))
    measure = "unreliability" if asked.first_failure else "unavailability"
    return Causes(measure, asked.time, log_value / LN10, math.hypot(gap, *errors.values()), ways, ranked)


def _diagram(structure: Structure, logs: list[float], budget: Budget) -> tuple[Diagram, float]:
    """The whole one, or else that of the likeliest failures; and the share of the chance that it may lack."""
    if (whole := structure.diagram_if_small(budget)) is not None:
        return whole, 0.0
    bounds = bounds_of(structure.circuit, logs, _WANTED_GAP, 1 / _CLEAR, budget)
    lower = lower_diagram(structure.circuit, bounds)
    log_most = math.log(bounds.chance) + math.log1p(bounds.gap)
    return lower, max(math.expm1(log_most - lower.log_chances(logs)[lower.root]), 0.0)


def _own_name(name: str) -> str:
    """An element that no file declared goes by the name of the one that it was made for."""
    return name.removeprefix(COIN).removeprefix(PART).removeprefix("#")


def _leaves(structure: Structure, asked: Asked, max_states: int, budget: Budget) -> Iterator[_Leaf]:
    modules, solver = dict[object, _Module | _RepairedModule | None](), TreeSolver(max_states, budget, budget)
    for index in structure.leaves:
        name = _own_name(structure.tree.names[index])
        if index not in structure.dynamic:
            event = structure.tree.events[index]
            yield _Leaf(log_event_chance(event, asked), (name,), elasticity=_elasticity(event, asked))
            continue
        part = structure.tree.part(index)
        if (shape := part.shape) not in modules:
            try:
                if part.recovering and asked.first_failure:
                    modules[shape] = _RepairedModule(part, asked, max_states, budget)
                else:
                    modules[shape] = _Module(part, asked.time, budget)
            except LimitError:
                modules[shape] = None
        if (inside := modules[shape]) is None:
            yield _Leaf(min(solver.log_module_value(part, asked), 0.0), (name,))
        else:
            yield _Leaf(inside.log_chance, tuple(map(_own_name, part.names)), inside)


def _elasticity(event: Event, asked: Asked) -> float:
    """Of the event's own probability."""
    if event.chance is not None or log_event_chance(event, asked) == ZERO:
        return 1.0
    up, down = (log_event_chance(event._replace(rate=event.rate * math.exp(x)), asked) for x in (_SHIFT, -_SHIFT))
    return (up - down) / (2 * _SHIFT)


def _likeliest_ways(
    diagram: Diagram, leaves: list[_Leaf], most: int = MOST_WAYS
) -> list[tuple[float, tuple[str, ...]]]:
    """A way through a cut set of leaves is never likelier than the cut set."""
    best = list[tuple[float, tuple[str, ...]]]()
    cut_sets = diagram.cut_sets([leaf.log_chance for leaf in leaves])
    for log_bound, cut_set in itertools.islice(cut_sets, _MOST_CUT_SETS):
        if len(best) == most and log_bound <= best[-1][0] + 1e-9:
            break
        ways: list[tuple[float, tuple[str, ...]]] = [(0.0, ())]
        for leaf in sorted(cut_set):
            pairs = itertools.product(ways, leaves[leaf].ways())
            ways = heapq.nlargest(most, ((a[0] + b[0], a[1] + b[1]) for a, b in pairs), key=lambda way: way[0])
        best = heapq.nlargest(most, best + ways, key=lambda way: way[0])
    return best
