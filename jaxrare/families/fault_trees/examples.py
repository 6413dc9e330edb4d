"""Examples of how a tree without repair fails: which of its independent parts fail, and then how and when each does.

A part's history is drawn given whether it has failed by the mission's end. Time is uniformised, as in a lattice: the
ticks are a Poisson process, and at each at most one thing happens.
"""

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.families.fault_trees.solvers.circuit import TRUE, Diagram
from jaxrare.families.fault_trees.solvers.lattice import Lattice, LatticeRepetition
from jaxrare.families.fault_trees.solvers.modular import Structure
from jaxrare.families.fault_trees.translation import INSTANT
from jaxrare.families.fault_trees.tree import Event
from jaxrare.families.markov.analysis.exploration import fired
from jaxrare.numerics.logs import log, log_poisson
from jaxrare.report.examples import Example
from jaxrare.runtime.errors import LimitError
from jaxrare.smc.genealogy import drawn_by_weight

# In a script, a tick has a transition's number, or one of these: nothing that matters happens; anything may.
_IDLE, _FREE = -1, -2
_MOST_TRIES = 200_000


class History(NamedTuple):
    """Times are shares of the mission. At each of the `times`, one of the `events` has got to a new one of its
    `phases`. The part `fails_at` a time that may be infinite.
    """

    times: np.ndarray
    events: np.ndarray
    phases: np.ndarray
    fails_at: float


def event_history(event: Event, time: float, fails: bool, random: np.random.Generator) -> History:
    """Of a basic event that nothing sways. It has the number 0."""
    if event.chance is not None or not event.rate:
        times = np.zeros(int(fails))
    else:
        fewest, most = (event.phases, math.inf) if fails else (0, event.phases - 1)
        times = _ticks(event.rate * time, fewest, most, random)[: event.phases]
    return History(times, np.zeros(len(times), int), 1 + np.arange(len(times)), times[-1] if fails else math.inf)


def failing_histories(
    lattice: Lattice, repetition: LatticeRepetition, count: int, random: np.random.Generator
) -> list[History]:
    """The `repetition` has kept its layers."""
    return _followed(lattice, _failing_scripts(lattice, repetition, count, random), random)


def lasting_histories(lattice: Lattice, count: int, random: np.random.Generator) -> list[History]:
    """By rejection. A module that seldom lasts is as seldom asked to."""
    found, tries = list[History](), count
    while len(found) < count:
        if tries > _MOST_TRIES:
            raise LimitError("A module of the tree so seldom lasts that no example of that was found.")
        found += (each for each in _followed(lattice, [[]] * tries, random) if each.fails_at == math.inf)
        tries *= 2
    return found[:count]


def _ticks(mean: float, fewest: int, most: float, random: np.random.Generator) -> np.ndarray:
    """The times of a Poisson process, given bounds on their number."""
    counts = np.arange(fewest, min(most, fewest + mean + 10 * math.sqrt(mean) + 30) + 1).astype(int)
    (chosen,) = drawn_by_weight(log_poisson(counts, np.array(mean)), 1, random)
    return np.sort(random.random(counts[chosen]))


def _failing_scripts(
    lattice: Lattice, repetition: LatticeRepetition, count: int, random: np.random.Generator
) -> list[list[int]]:
    """What happens at each tick until the top fails, drawn backward through the layers."""
    layers = repetition.layers
    endings = [(depth, int(move)) for depth, layer in enumerate(layers) for move in np.flatnonzero(layer.ended >= 0)]
    flows = np.concatenate([layer.flow[layer.ended >= 0] for layer in layers])
    # Each layer's transitions in the order of the states that they lead to.
    orders = [np.argsort(layer.kept, kind="stable") for layer in layers]
    destinations = [layer.kept[order] for layer, order in zip(layers, orders, strict=True)]

    def one_of(weights: np.ndarray) -> int:
        return int(drawn_by_weight(log(weights), 1, random)[0])

    def script(depth: int, move: int) -> list[int]:
        layer, backward = layers[depth], list[int]()
        idle = one_of(lattice.in_time(layer.ticks + (not layer.is_instant)) * layer.chances[:, layer.source[move]])
        while True:
            backward.append(layer.transition[move])
            chances, state = layer.chances[:, layer.source[move]], layer.source[move]
            while idle and random.random() * chances[idle] <= layer.staying[state] * chances[idle - 1]:
                backward.append(_IDLE)
                idle -= 1
            if (depth := depth - 1) < 0:
                return backward[::-1]
            layer, (first, end) = layers[depth], np.searchsorted(destinations[depth], [state, state + 1])
            moves = orders[depth][first:end]
            move = moves[one_of(layer.step[moves] * layer.chances[idle, layer.source[moves]])]

    return [script(*endings[each]) for each in drawn_by_weight(log(flows), count, random)]


def _followed(lattice: Lattice, scripts: list[list[int]], random: np.random.Generator) -> list[History]:
    """To the mission's end. The first ticks draw the events with a chance, and take no time."""
    instants, count = len(lattice.translation.undrawn), len(scripts)
    ticks = [_ticks(lattice.mean, max(len(script) - instants, 0), math.inf, random) for script in scripts]
    times = np.full((instants + max(map(len, ticks)), count), math.inf)
    orders = np.full(times.shape, _FREE)
    for path, (script, own) in enumerate(zip(scripts, ticks, strict=True)):
        times[: instants + len(own), path], orders[: len(script), path] = np.append(np.zeros(instants), own), script

    variables = lattice.translation.state.variables
    events = np.array([index for index in variables if index in lattice.translation.tree.events])
    columns = np.flatnonzero(np.isin(list(variables), events))
    states, fails_at = np.repeat(lattice.arrays.start[None], count, axis=0), np.full(count, math.inf)
    changes: list[list[tuple[float, int, int]]] = [[] for _ in scripts]
    for tick, (now, order) in enumerate(zip(times, orders, strict=True)):
        after = _after_a_tick(lattice, states, order, INSTANT if tick < instants else lattice.rate, random)
        after = np.where(np.isfinite(now)[:, None], after, states)
        for path, place in zip(*np.nonzero(after[:, columns] != states[:, columns]), strict=True):
            changes[path].append((now[path], events[place], after[path, columns[place]]))
        states, fails_at = after, np.where(lattice.has_failed(after), np.minimum(fails_at, now), fails_at)
    tables = (np.reshape(each, (-1, 3)).T for each in changes)
    return [History(x[0], x[1].astype(int), x[2].astype(int), end) for x, end in zip(tables, fails_at, strict=True)]


def _after_a_tick(
    lattice: Lattice, states: np.ndarray, orders: np.ndarray, unit: float, random: np.random.Generator
) -> np.ndarray:
    """Each transition has its rate over the `unit` as its chance, as far as the script's `orders` allow it."""
    source, transition, after, rate = fired(lattice.translation.rules, lattice.arrays, states)
    order, is_open = orders[source], lattice.is_open(states)[transition, source]
    is_allowed = (order == transition) | (order == _FREE) | ((order == _IDLE) & ~is_open)
    staying = np.where(orders < 0, np.maximum(1 - np.bincount(source, rate / unit, len(states)), 0), 0)
    # The first of some exponential clocks to ring is chosen in proportion to their rates.
    with np.errstate(divide="ignore"):
        clocks = random.exponential(size=len(source)) / (is_allowed * rate / unit)
        first = random.exponential(size=len(states)) / staying
    np.minimum.at(first, source, clocks)
    is_taken, later = is_allowed & (clocks == first[source]), states.copy()
    later[source[is_taken]] = after[is_taken]
    return later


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
