"""How promising a state of a fault tree is: a bound on the chance that its top fails within a time.

Priority gates count as plain ones while they are not fail-safe, and every spare ages as if it were active.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import pdtrc

from jaxrare.models.expressions import Expr, any_of
from jaxrare.models.program import compile_program
from jaxrare.models.trees.cascades import sharing_groups
from jaxrare.models.trees.graphs import settling_order
from jaxrare.models.trees.translation import Translation
from jaxrare.models.trees.tree import MUTEX, PAND, POR, SEQ, SPARE
from jaxrare.runtime.budget import Budget
from jaxrare.solvers.trees.diagram import FALSE, Builder


class Promise:
    """The leaves of its diagram are the basic events, and conditions that the state decides."""

    def __init__(self, translation: Translation, time: float, budget: Budget) -> None:
        self._translation, self._state, self._tree = translation, translation.state, translation.tree
        self._time, self._builder = time, Builder(budget)
        self._leaves: dict[object, int] = {}
        self._chances: list[Expr] = []
        groups = sharing_groups(self._tree)
        self._units = {
            gate: list(dict.fromkeys(unit for each in gates for unit in self._tree.inputs(each)))
            for gates in groups
            for gate in gates
        }
        self._failed = dict.fromkeys(range(len(self._tree)), FALSE)
        for index in settling_order([self._tree.top], self._reads):
            self._failed[index] = self._event(index) if index in self._tree.events else self._gate(index)
        self._diagram = self._builder.diagram(self._failed[self._tree.top])
        self._program, self._constants = compile_program(self._chances)
        self.operations = self._program.operations + 3 * len(self._diagram.nodes)

    def __call__(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        return self._diagram.chances(self._program.run(np, self._constants, variables))

    def _reads(self, index: int) -> list[int]:
        tree = self._tree
        triggers = (tree.inputs(each)[0] for each in tree.dependencies[index])
        found = [*self._units.get(index, tree.inputs(index)), *triggers, *self._listed_beside(index, SEQ)]
        return sorted(found, key=lambda each: each in tree.events)

    def _listed_beside(self, event: int, kind: str) -> list[int]:
        """The inputs before it in a sequence, or its rivals in a mutex."""
        found = list[int]()
        for gate in (each for each in self._tree.restrictions[event] if self._tree.gates[each].kind == kind):
            inputs = self._tree.inputs(gate)
            for position in self._state.positions(gate).get(event, ()):
                found += inputs[:position][-1:] if kind == SEQ else (each for each in inputs if each != event)
        return found

    def _leaf(self, key: object, chance: Expr) -> int:
        if key not in self._leaves:
            self._leaves[key] = self._builder.new_leaf()
            self._chances.append(chance)
        return self._leaves[key]

    def _holding(self, key: object, condition: Expr) -> int:
        return self._leaf(key, condition.where(1.0, 0.0))

    def _event(self, index: int) -> int:
        tree, builder = self._tree, self._builder
        triggers = [self._failed[tree.inputs(each)[0]] for each in tree.dependencies[index]]
        needs = [builder.any_of([self._leaf(index, self._own_chance(index)), *triggers])]
        needs += (self._failed[each] for each in self._listed_beside(index, SEQ))
        if rivals := self._listed_beside(index, MUTEX):
            needs.append(self._holding((index, MUTEX), ~any_of(self._state.failed[each] for each in rivals)))
        return builder.all_of(needs)

    def _own_chance(self, index: int) -> Expr:
        event, phase = self._tree.events[index], self._state.variables[index]
        if event.chance:
            return (phase > 0).where(1.0, self._translation.undrawn[index].where(event.chance, 0.0))
        # The log of the chance is taken to grow evenly with the phases.
        whole = float(pdtrc(event.phases - 1, event.rate * self._time))
        if event.phases == 1 or not whole:
            return (phase >= event.phases).where(1.0, whole)
        return math.e ** ((event.phases - phase) * (math.log(whole) / event.phases))

    def _gate(self, index: int) -> int:
        gate, builder = self._tree.gates[index], self._builder
        inputs = [self._failed[each] for each in gate.inputs]
        if gate.kind in (PAND, POR):
            is_open = self._holding(index, ~self._state.variables[index])
            return builder.all_of([*(inputs if gate.kind == PAND else inputs[:1]), is_open])
        if gate.kind != SPARE:
            return builder.at_least(gate.threshold, inputs)
        if index not in self._units:
            return builder.all_of(inputs)
        # A shared spare that the gate does not use may go to another. Each input is still lost by a failure of its own.
        for position, unit in enumerate(gate.inputs):
            if position and len(self._tree.claimers[unit]) > 1:
                is_elsewhere = self._holding((index, unit), ~self._state.uses(index, unit))
                inputs[position] = builder.any_of([inputs[position], is_elsewhere])
        enough = builder.at_least(len(inputs), [self._failed[unit] for unit in self._units[index]])
        return builder.all_of([*inputs, enough])
