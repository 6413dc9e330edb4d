"""Bounds on the chance of a circuit whose whole diagram is too large.

Its units are decided one at a time. A state is how many more failed inputs each gate needs, and a layer keeps only its
likeliest states. Those that it drops might all have failed, which gives the upper bound.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxrare.families.fault_trees.graphs import depth_first
from jaxrare.families.fault_trees.solvers.circuit import FALSE, TRUE, Diagram, Grouped, Node
from jaxrare.numerics.logs import log_rest, scientific
from jaxrare.numerics.rows import distinct_rows
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

_DOING = "Following the tree's likeliest failures"
_FIRST_WIDTH, _GROWTH, _MOST_STATES = 250, 4, 2e7
# The states in a diagram.
_MOST_DRAWN = 100_000
# Masses that underflow are lost, which does not matter to a chance above this.
_SMALLEST = 1e-280
# In rough nanoseconds.
_WORK_OF_A_LAYER, _WORK_OF_A_STATE, _WORK_OF_A_COUNT = 2e5, 1200, 12


class _Layer(NamedTuple):
    """`chances` and `branches` have a row for the unit working, and one for it failing. The rest is by state.

    A branch leads to FALSE, to TRUE, or from 2 on to a state of the next layer.
    """

    unit: int
    chances: np.ndarray
    masses: np.ndarray
    branches: np.ndarray


class Bounds(NamedTuple):
    """The chance is at least `chance`, and at most the share `gap` more."""

    chance: float
    gap: float
    layers: list[_Layer]

    @property
    def states(self) -> int:
        return sum(len(layer.masses) for layer in self.layers)


def bounds_of(circuit: Grouped, logs: Sequence[float], goal: float, tolerated: float, budget: Budget) -> Bounds:
    """For the logs of the leaves' chances. The gap is within the `goal` if the budget allows, and else `tolerated`."""
    found = None
    with suppress(LimitError):
        for found in _widening(circuit, logs, budget):
            if found.gap <= goal:
                break
    if found is not None and found.gap <= tolerated and found.gap < math.inf:
        return found
    known = ""
    if found is not None and found.gap < math.inf:
        low, high = (scientific(math.log(min(found.chance * factor, 1))) for factor in (1, 1 + found.gap))
        known = f" Its likeliest failures put the value between {low} and {high}."
    raise LimitError(f"The tree's gates share too many events for a decision diagram.{known}")


def _widening(circuit: Grouped, logs: Sequence[float], budget: Budget) -> Iterator[Bounds]:
    """Ever closer ones, while the budget lasts."""
    width = _FIRST_WIDTH
    while True:
        work_before = budget.work
        yield (found := _LayeredDiagram(circuit).bounds(logs, width, budget))
        if not found.gap or _GROWTH * found.states > _MOST_STATES or budget.work < 2 * (work_before - budget.work):
            return
        width *= _GROWTH


def lower_diagram(circuit: Grouped, bounds: Bounds) -> Diagram:
    """That of the states through which most of the chance comes. The others do not fail in it."""
    worths, onward = list[np.ndarray](), np.zeros(0)
    for layer in reversed(bounds.layers):
        onward = layer.chances @ np.append([0.0, 1.0], onward)[layer.branches]
        worths.append(layer.masses * onward)
    least = np.sort(np.concatenate(worths))[-_MOST_DRAWN:][0]
    nodes, later = [Node(-1, FALSE, FALSE), Node(-1, TRUE, TRUE)], np.zeros(0, np.int64)
    for layer, worth in zip(reversed(bounds.layers), worths, strict=True):
        low, high = np.where(worth >= least, np.append([FALSE, TRUE], later)[layer.branches], FALSE)
        pairs, places = distinct_rows(np.column_stack([low, high])[low != high])
        later = low.copy()
        later[low != high] = len(nodes) + places
        nodes += (Node(layer.unit, *pair) for pair in pairs.tolist())
    return circuit.diagram(nodes, int(later[0]))


class _LayeredDiagram:
    """`_needs` has a count for each state, for each gate that has some of its inputs and waits for others."""

    def __init__(self, circuit: Grouped) -> None:
        self._circuit, self._needs = circuit, dict[int, np.ndarray]()
        self._inputs_left = {gate: len(vote.inputs) for gate, vote in circuit.gates.items()}
        self._kind = np.min_scalar_type(-2 - max(self._inputs_left.values(), default=0))
        self._parents: dict[int, list[int]] = {}
        for gate, vote in circuit.gates.items():
            for each in vote.inputs:
                self._parents.setdefault(each, []).append(gate)

    def bounds(self, logs: Sequence[float], width: int, budget: Budget) -> Bounds:
        circuit, found, dropped, layers = self._circuit, 0.0, 0.0, list[_Layer]()
        masses: np.ndarray = np.ones(1)
        walk = depth_first([circuit.root], circuit.inputs)
        for unit in (each for each, entering in walk if entering and each not in circuit.gates):
            log_chance, size = circuit.log_chance(unit, logs), len(masses)
            budget.spend(_WORK_OF_A_LAYER + size * (_WORK_OF_A_STATE + _WORK_OF_A_COUNT * len(self._needs)), _DOING)
            chances = np.exp([log_rest(log_chance), log_chance])
            flows = np.outer(chances, masses).ravel()
            self._needs = {gate: np.tile(need, 2) for gate, need in self._needs.items()}
            has_failed, is_open = self._decide(unit, np.arange(2 * size) >= size)
            found, is_open = found + flows[has_failed].sum(), is_open & (flows > 0)
            branches = np.where(has_failed, TRUE, FALSE).astype(np.int32)
            layers.append(_Layer(unit, chances, masses, branches.reshape(2, size)))
            if not is_open.any():
                break

            states, places = distinct_rows(np.column_stack([need[is_open] for need in self._needs.values()]))
            masses = np.bincount(places, flows[is_open])
            kept, rest = np.split(np.argsort(-masses), [width])
            numbers = np.full(len(masses), FALSE)
            numbers[kept] = TRUE + 1 + np.arange(len(kept))
            branches[is_open] = numbers[places]
            dropped, masses = dropped + masses[rest].sum(), masses[kept]
            self._needs = dict(zip(self._needs, states[kept].T, strict=True))
        return Bounds(float(found), float(dropped / found) if found > _SMALLEST else math.inf, layers)

    def _decide(self, unit: int, has_failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each state, whether the root has failed now, and whether it is yet to be decided."""
        root, decided = self._circuit.root, [(unit, has_failed)]
        for condition, has_failed in decided:
            if condition == root:
                return has_failed, np.zeros_like(has_failed)
            for gate in self._parents[condition]:
                self._inputs_left[gate] -= 1
                need = self._needs.get(gate, self._kind.type(self._circuit.gates[gate].threshold)) - has_failed
                # Counts that have the same outcome are made the same, so that their states merge.
                self._needs[gate] = need.clip(0, self._inputs_left[gate] + 1)
                if not self._inputs_left[gate]:
                    decided.append((gate, self._needs.pop(gate) == 0))
        need = self._needs.get(root, np.ones(len(has_failed)))
        return need == 0, (need > 0) & (need <= self._inputs_left[root])
