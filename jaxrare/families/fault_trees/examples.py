"""Examples of how a tree without repair fails: which of its independent parts fail, and then how and when each does."""

import bisect
import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrare.families.fault_trees.solvers.circuit import TRUE, Diagram
from jaxrare.families.fault_trees.solvers.histories import History, event_history, failing_histories, lasting_histories
from jaxrare.families.fault_trees.solvers.lattice import Lattice, LatticeRepetition
from jaxrare.families.fault_trees.solvers.modular import Structure
from jaxrare.families.fault_trees.tree import Event
from jaxrare.report.examples import Example


def tree_examples(
    structure: Structure,
    diagram: Diagram,
    logs: Sequence[float],
    modules: Mapping[int, tuple[Lattice, LatticeRepetition]],
    time: float,
    count: int,
    random: np.random.Generator,
) -> list[Example]:
    """`logs` are those of the leaves' chances. The leaves that are `modules` have been run with their layers kept."""
    tree, histories, names = structure.tree, list[list[History]](), list[Sequence[str]]()
    for leaf, fails in enumerate(_failed_leaves(diagram, logs, count, random).T):
        index = structure.leaves[leaf]
        if leaf in modules:
            lattice, repetition = modules[leaf]
            failing = failing_histories(lattice, repetition, fails.sum(), random) if fails.any() else []
            lasting = lasting_histories(lattice, np.sum(~fails), random)
            histories.append([(failing if each else lasting).pop() for each in fails])
            names.append(tree.part(index).names)
        else:
            event = tree.events[index] if index not in structure.dynamic else Event()
            histories.append([event_history(event, time, each, random) for each in fails])
            names.append([tree.names[index]])
    # A name that no file declared begins with a #.
    shown = [tree.names[index] for index in tree.events if not tree.names[index].startswith("#")]
    return [_joined(diagram, parts, names, shown, time) for parts in zip(*histories, strict=True)]


def _failed_leaves(diagram: Diagram, logs: Sequence[float], count: int, random: np.random.Generator) -> np.ndarray:
    """A row for each example, given that the root holds. A leaf that is not tested on the way keeps its own chance."""
    below, failed = diagram.log_chances(logs), random.random((count, len(logs))) < np.exp(logs)
    for row in failed:
        number = diagram.root
        while number > TRUE:
            leaf, low, high = diagram.nodes[number]
            row[leaf] = random.random() < math.exp(logs[leaf] + below[high] - below[number])
            number = high if row[leaf] else low
    return failed


def _joined(
    diagram: Diagram, parts: Sequence[History], names: list[Sequence[str]], shown: list[str], time: float
) -> Example:
    """Up to the moment at which the top fails."""

    def has_failed(moment: float) -> bool:
        return diagram.holds({leaf for leaf, part in enumerate(parts) if part.fails_at <= moment})

    moments = np.unique(np.concatenate([[0.0], *(part.times for part in parts)]))
    moments = moments[: 1 + bisect.bisect_left(moments, True, key=has_failed)]
    values = {name: np.zeros(len(moments), int) for name in shown}
    for part, own_names in zip(parts, names, strict=True):
        for moment, event, phase in zip(part.times, part.events, part.phases, strict=True):
            if own_names[event] in values:
                values[own_names[event]][moments >= moment] = phase
    return Example(time * moments, values)
