"""The chance that an element of a fault tree has failed, from a decision diagram over its independent parts."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.special import pdtrc

from jaxrare.families.fault_trees.graphs import settling_order
from jaxrare.families.fault_trees.modules import Split, split
from jaxrare.families.fault_trees.questions import Asked
from jaxrare.families.fault_trees.relevance import Relevance
from jaxrare.families.fault_trees.solvers.circuit import Circuit, Grouped, diagram_of
from jaxrare.families.fault_trees.solvers.diagram import FALSE, Diagram
from jaxrare.families.fault_trees.solvers.layers import bounds_of
from jaxrare.families.fault_trees.solvers.lifetime import Lifetime
from jaxrare.families.fault_trees.solvers.mean_time import EventLifetime, mean_time
from jaxrare.families.fault_trees.translation import FAILED, translated
from jaxrare.families.fault_trees.tree import Event, Shape, Tree
from jaxrare.families.markov.analysis.exploration import StateGraph, Successors, chain_of
from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.rules import variables_of
from jaxrare.families.markov.questions.long_run import LongRun, MeanTime
from jaxrare.families.markov.questions.measures import Measure, RewardAt
from jaxrare.families.markov.solvers.truncation import TRUNCATION
from jaxrare.families.markov.solvers.values import log_chain_value
from jaxrare.numerics.logs import log, log_rest, log_sum
from jaxrare.numerics.poisson import log_poisson
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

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
