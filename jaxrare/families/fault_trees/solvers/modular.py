"""The chance that an element of a fault tree has failed, from a decision diagram over its independent parts."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from jaxrare.families.fault_trees.graphs import depth_first, groups_of, reached, settling_order
from jaxrare.families.fault_trees.questions import Asked
from jaxrare.families.fault_trees.solvers.circuit import FALSE, Circuit, Diagram, Grouped, diagram_of
from jaxrare.families.fault_trees.solvers.layers import bounds_of
from jaxrare.families.fault_trees.solvers.mean_time import EventLifetime, Lifetime, mean_time
from jaxrare.families.fault_trees.state import Relevance
from jaxrare.families.fault_trees.translation import FAILED, translated
from jaxrare.families.fault_trees.tree import DEPENDENCY, PART, VOTE, Event, Gate, Shape, Tree, can_fail
from jaxrare.families.markov.analysis.exploration import StateGraph, Successors, chain_of
from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.rules import variables_of
from jaxrare.families.markov.questions.measures import Measure, RewardAt
from jaxrare.families.markov.questions.totals import LongRun, MeanTime
from jaxrare.families.markov.solvers.truncation import TRUNCATION
from jaxrare.families.markov.solvers.values import log_chain_value
from jaxrare.numerics.logs import log, log_poisson, log_rest, log_sum
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

# A fault tree as static gates over independent parts: basic events, and the modules that hold its dynamic gates.

# Splitting a gate's inputs may reveal modules that can be split in turn. It is done at most this often.
_MOST_SPLITS = 20


class Split(NamedTuple):
    """Above its `dynamic` modules, each of which is a Markov chain of its own, the `tree` is static."""

    tree: Tree
    dynamic: set[int]


def split(tree: Tree, element: int, first_failure: bool) -> Split:
    """For whether the element has failed at a time; or, for its `first_failure`, whether it has ever failed by then."""
    tree = tree.part(element)
    for _ in range(_MOST_SPLITS):
        dynamic = _dynamic_modules(tree, first_failure)
        if (grouped := _with_inputs_grouped(tree, dynamic)) is None:
            return Split(tree, dynamic)
        tree = grouped
    return Split(tree, _dynamic_modules(tree, first_failure))


def _is_dynamic(tree: Tree, index: int, first_failure: bool) -> bool:
    element = tree.elements[index]
    if isinstance(element, Event):
        return element.module is not None or bool(element.repair and element.phases > 1 and not first_failure)
    if element.kind == VOTE:
        # Inputs that have each been down need not have been down together.
        return first_failure and element.threshold > 1 and index in tree.recovering
    return element.kind != DEPENDENCY or index in tree.ordered


def _dynamic_modules(tree: Tree, first_failure: bool) -> set[int]:
    """The least modules that hold all that is dynamic. A module is swayed, and sways, only through its own top.

    As Dutuit and Rauzy saw, that shows in the numbers of a depth-first walk.
    """
    walk = list(depth_first([tree.top], tree.swaying))
    number = {index: count for count, index in enumerate(index for index, entering in walk if entering)}
    swayed: dict[int, list[int]] = {index: [] for index in number}
    for index in number:
        for other in tree.swaying(index):
            swayed[other].append(number[index])
    found, path, entered = list[int](), list[_Visit](), 0
    for index, entering in walk:
        if entering:
            path.append(_Visit(number[index], _is_dynamic(tree, index, first_failure), len(found)))
            path[-1].touches([number[other] for other in tree.swaying(index)])
            entered += 1
            continue
        visit = path.pop()
        if visit.low >= number[index] and visit.high < entered and visit.is_dynamic and can_fail(tree.elements[index]):
            found[visit.found_before :], visit.is_dynamic = [index], False
        if path:
            path[-1].touches([visit.low, visit.high, *swayed[index]])
            path[-1].is_dynamic |= visit.is_dynamic
    return set(found)


class _Visit:
    """`low` and `high` span the numbers of all that the walk below an element is linked with."""

    def __init__(self, number: int, is_dynamic: bool, found_before: int) -> None:
        self.low = self.high = number
        self.is_dynamic, self.found_before = is_dynamic, found_before

    def touches(self, numbers: list[int]) -> None:
        self.low, self.high = min([self.low, *numbers]), max([self.high, *numbers])


def _with_inputs_grouped(tree: Tree, modules: set[int]) -> Tree | None:
    """Where a module's top is an `and` or an `or`, each group of inputs that is independent of the rest gets a gate.

    None if there is no such group.
    """
    elements, names, places = list(tree.elements), list(tree.names), list(tree.places)
    for index in sorted(modules):
        gate = tree.elements[index]
        if isinstance(gate, Event) or gate.kind != VOTE or 1 < gate.threshold < len(gate.inputs):
            continue
        groups = _independent_inputs(tree, index)
        if len(groups) == 1 or all(len(group) == 1 for group in groups):
            continue
        inputs = []
        for group in groups:
            inputs.append(group[0] if len(group) == 1 else len(elements))
            if len(group) > 1:
                elements.append(Gate(VOTE, tuple(group), 1 if gate.threshold == 1 else len(group)))
                names.append(PART + tree.names[index])
                places.append(tree.places[index])
        elements[index] = Gate(VOTE, tuple(inputs), 1 if gate.threshold == 1 else len(inputs))
    return None if len(elements) == len(tree) else Tree(tuple(elements), tuple(names), tuple(places), tree.top)


def _independent_inputs(tree: Tree, gate: int) -> list[list[int]]:
    inside = {index: place for place, index in enumerate(reached(tree.inputs(gate), tree.swaying))}
    links = ([place, *(inside[other] for other in tree.swaying(index))] for index, place in inside.items())
    leaders, found = groups_of(links, len(inside)), dict[int, list[int]]()
    for index in tree.inputs(gate):
        found.setdefault(leaders[inside[index]], []).append(index)
    return list(found.values())


# What each module adds to the work that may be spent, in rough nanoseconds. Many small ones are no reason to give up.
_ALLOWANCE = 2e7
# A layer of this many states tells the work of one.
_TELLING = 5000
_LISTING = "Listing the tree's modules"


@dataclass
class Structure:
    """The `circuit`'s leaves are these elements of the `tree`. Those that are `dynamic` are the tops of modules."""

    tree: Tree
    dynamic: set[int]
    leaves: list[int]
    circuit: Grouped
    # The last attempt at a diagram: what came of it, and its work.
    _built: Diagram | LimitError | None = None
    _work: float = 0.0

    def diagram(self, budget: Budget) -> Diagram:
        """It is built once. Each use counts the same work, so that no answer depends on what was asked before."""
        if self._built is None:
            before = budget.work
            try:
                self._built = diagram_of(self.circuit, budget)
            except LimitError as error:
                self._built = None if budget.is_spent else error
                raise
            finally:
                self._work = before - budget.work
            return self._built
        budget.spend(self._work, "Building the tree's decision diagram")
        if isinstance(self._built, LimitError):
            raise self._built
        return self._built

    def diagram_if_small(self, budget: Budget) -> Diagram | None:
        """It leaves most of the budget for doing without."""
        share = Budget(budget.work / 4, budget.deadline)
        budget.work -= share.work
        try:
            return self.diagram(share)
        except LimitError:
            return None
        finally:
            budget.work += max(share.work, 0)


def structure_of(tree: Tree, asked: Asked, budget: Budget) -> Structure:
    if (key := (asked.element, asked.first_failure)) not in tree.structures:
        tree.structures[key] = _structure(split(tree, *key))
    structure = tree.structures[key]
    budget.work += _ALLOWANCE * len(structure.dynamic)
    return structure


def _structure(parts: Split) -> Structure:
    tree, circuit, leaves = parts.tree, Circuit(), dict[int, int]()

    def reads(index: int) -> Sequence[int]:
        if index in parts.dynamic:
            return ()
        triggers = (tree.inputs(each)[0] for each in tree.dependencies[index])
        return [*tree.inputs(index), *triggers]

    failed = dict.fromkeys(range(len(tree)), FALSE)
    for index in settling_order([tree.top], reads):
        inputs = [failed[each] for each in reads(index)]
        if index in parts.dynamic or index in tree.events:
            if index not in leaves:
                leaves[index] = circuit.new_leaf()
            failed[index] = circuit.any_of([leaves[index], *inputs])
        else:
            failed[index] = circuit.at_least(tree.gates[index].threshold, inputs)
    return Structure(tree, parts.dynamic, list(leaves), Grouped(circuit, failed[tree.top]))


def log_event_chance(event: Event, asked: Asked) -> float:
    """Of one that nothing sways, and that has either no repair or one phase."""
    if event.chance is not None or not event.rate or not asked.time:
        return float(log(event.chance or 0.0))
    if event.repair and not asked.first_failure:
        both = event.rate + event.repair
        return math.log(event.rate / both) + log_rest(-both * asked.time)
    mean = event.rate * asked.time
    if event.phases == 1 or mean == math.inf:
        return log_rest(-mean)
    if mean > event.phases:
        return math.log(pdtrc(event.phases - 1, mean))
    counts = event.phases + np.arange(40 + 10 * math.isqrt(event.phases))
    return float(log_sum(log_poisson(counts, np.array(mean))))


def listed_module(tree: Tree, first_failure: bool, max_states: int, budget: Budget) -> Chain:
    """States that differ only in what can no longer sway the top are listed as one."""
    translation = translated(tree, budget)
    rules, usual = translation.rules, Relevance(translation.state, first_failure).usual_values()
    successors = Successors(rules)
    program, constants = compile_program([usual.get(name, each.node) for name, each in variables_of(rules).items()])

    def merged(states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        source, after, probability = successors(states)
        budget.spend(program.operations * (2000 + len(after)), _LISTING)
        columns = {name: np.ascontiguousarray(values) for name, values in successors.columns(after).items()}
        for place, values in enumerate(program.run(np, constants, columns)):
            after[:, place] = values
        return source, after, probability

    graph = StateGraph(
        merged, successors.initial, successors.operations, successors.width + 8 * len(variables_of(rules))
    )
    expanded = 0
    while expanded < graph.size:
        frontier, expanded, work_before = np.arange(expanded, graph.size), graph.size, budget.work
        graph.expand(frontier, max_states, budget)
        if len(frontier) > _TELLING:
            # Layers grow fast, so most of the work would go into one that cannot be finished.
            Budget(budget.work).spend((work_before - budget.work) / len(frontier) * (graph.size - expanded), _LISTING)
    return chain_of(rules, graph.states, graph.edges)


def _measure(asked: Asked) -> Measure:
    if asked.is_mean_time:
        return MeanTime(FAILED)
    if asked.first_failure:
        return Reach(FAILED, time=None if asked.time == math.inf else asked.time)
    return LongRun(FAILED) if asked.time == math.inf else RewardAt(FAILED, asked.time)


@dataclass
class TreeSolver:
    """Modules of one shape, with the same rates, are listed and solved once. They count their `states` together.

    Without a diagram the value has bounds. It may then be too low by the share `cut_off`, which is at most `tolerated`.
    """

    max_states: int
    listing: Budget
    solving: Budget
    tolerated: float = TRUNCATION
    states: int = 0
    cut_off: float = 0.0
    _logs: dict[Shape, float] = field(default_factory=dict)

    def log_value(self, tree: Tree, asked: Asked) -> float:
        structure = structure_of(tree, asked, self.listing)
        if asked.is_mean_time:
            return self._log_mean_time(structure, asked)
        logs = [self._log_leaf_chance(structure, leaf, asked) for leaf in structure.leaves]
        if (diagram := structure.diagram_if_small(self.listing)) is not None:
            return diagram.log_chances(logs)[diagram.root]
        bounds = bounds_of(structure.circuit, logs, TRUNCATION, self.tolerated, self.listing)
        self.cut_off = bounds.gap
        return min(math.log(bounds.chance), 0.0)

    def _log_mean_time(self, structure: Structure, asked: Asked) -> float:
        """The whole as one chain needs no steps through time, so it may serve where a part is too stiff for those."""
        tree = structure.tree
        if len(structure.leaves) > 1:
            diagram = structure.diagram(self.listing)
            modules = {leaf: tree.part(leaf) for leaf in structure.dynamic}
            distinct = {module.shape: module for module in modules.values()}
            chains = {shape: self._listed(module, asked) for shape, module in distinct.items()}
            self._count(sum(tree.events[leaf].phases + 1 for leaf in structure.leaves if leaf not in modules))
            self.solving.work /= 2
            budget = Budget(self.solving.work, self.solving.deadline)
            with suppress(LimitError):
                lifetimes = {shape: Lifetime(chain, FAILED, budget) for shape, chain in chains.items()}
                parts = [
                    lifetimes[modules[leaf].shape] if leaf in modules else EventLifetime(tree.events[leaf])
                    for leaf in structure.leaves
                ]
                total_rate = sum(event.rate for event in tree.events.values())
                return float(log(mean_time(diagram, parts, total_rate, budget)))
            self.states = 0
        return self.log_module_value(tree, asked)

    def _log_leaf_chance(self, structure: Structure, leaf: int, asked: Asked) -> float:
        if leaf in structure.dynamic:
            return min(self.log_module_value(structure.tree.part(leaf), asked), 0.0)
        self._count(structure.tree.events[leaf].phases + 1)
        return log_event_chance(structure.tree.events[leaf], asked)

    def log_module_value(self, module: Tree, asked: Asked) -> float:
        if module.shape not in self._logs:
            self._logs[module.shape] = log_chain_value(self._listed(module, asked), _measure(asked), self.solving)
        return self._logs[module.shape]

    def _listed(self, module: Tree, asked: Asked) -> Chain:
        chain = listed_module(module, asked.first_failure, self.max_states, self.listing)
        self._count(chain.states)
        return chain

    def _count(self, states: int) -> None:
        self.states += states
        if self.states > self.max_states:
            raise LimitError(f"The tree's modules have more than {self.max_states:,} states (--max-states).")
