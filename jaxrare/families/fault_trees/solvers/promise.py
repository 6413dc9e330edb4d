"""How promising a state of a fault tree is: a bound on the chance that its top fails within a time.

Priority gates count as plain ones while they are not fail-safe, and every spare ages as if it were active.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import pdtrc

from jaxrare.families.fault_trees.failing import sharing_groups
from jaxrare.families.fault_trees.graphs import settling_order
from jaxrare.families.fault_trees.solvers.circuit import FALSE, TRUE, Circuit, Grouped, diagram_of
from jaxrare.families.fault_trees.translation import Translation
from jaxrare.families.fault_trees.tree import MUTEX, PAND, POR, SEQ, SPARE, Gate
from jaxrare.families.markov.expressions.expression import Expr, any_of, constant
from jaxrare.families.markov.expressions.program import compile_program
from jaxrare.runtime.budget import Budget

# With more shared spares to a gate, it is not noted which one it uses.
_FEW_SHARED = 2


class Promise:
    """The leaves of its diagram are the basic events, and conditions that the state decides."""

    def __init__(self, translation: Translation, time: float, budget: Budget) -> None:
        self._translation, self._state, self._tree = translation, translation.state, translation.tree
        self._time, self._circuit = time, Circuit()
        self._leaves: dict[object, int] = {}
        self._chances: list[Expr] = []
        # For a spare gate that shares spares, the inputs of all the gates that it competes with.
        self._units: dict[int, list[int]] = {}
        for gates in sharing_groups(self._tree):
            units = list(dict.fromkeys(unit for gate in gates for unit in self._tree.inputs(gate)))
            self._units |= dict.fromkeys(gates, units)
        self._failed = dict.fromkeys(range(len(self._tree)), FALSE)
        for index in settling_order([self._tree.top], self._reads):
            self._failed[index] = self._event(index) if index in self._tree.events else self._gate(index)
            # A gate's conditions must lie beside its primary in the diagram, or that grows beyond all bounds.
            for gate in (gate for gate in self._tree.claimers[index] if self._tree.inputs(gate)[0] == index):
                self._elsewhere(gate)
        self._diagram = diagram_of(Grouped(self._circuit, self._failed[self._tree.top]), budget)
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
            self._leaves[key] = self._circuit.new_leaf()
            self._chances.append(chance)
        return self._leaves[key]

    def _holding(self, key: object, condition: Expr) -> int:
        return self._leaf(key, condition.where(1.0, 0.0))

    def _event(self, index: int) -> int:
        tree, circuit = self._tree, self._circuit
        triggers = [self._failed[tree.inputs(each)[0]] for each in tree.dependencies[index]]
        needs = [circuit.any_of([self._leaf(index, self._own_chance(index)), *triggers])]
        needs += (self._failed[each] for each in self._listed_beside(index, SEQ))
        if rivals := self._listed_beside(index, MUTEX):
            needs.append(self._holding((index, MUTEX), ~any_of(self._state.failed[each] for each in rivals)))
        return circuit.all_of(needs)

    def _own_chance(self, index: int) -> Expr:
        event, phase = self._tree.events[index], self._state.variables[index]
        if event.chance:
            return (phase > 0).where(1.0, self._translation.undrawn[index].where(event.chance, 0.0))
        chance = constant(1.0)
        for left in range(1, event.phases + 1):
            chance = (phase <= event.phases - left).where(float(pdtrc(left - 1, event.rate * self._time)), chance)
        return chance

    def _gate(self, index: int) -> int:
        gate, circuit = self._tree.gates[index], self._circuit
        inputs = [self._failed[each] for each in gate.inputs]
        if gate.kind in (PAND, POR):
            is_open = self._holding(index, ~self._state.variables[index])
            return circuit.all_of([*(inputs if gate.kind == PAND else inputs[:1]), is_open])
        if gate.kind != SPARE:
            return circuit.all_of([circuit.at_least(gate.threshold, inputs), self._pool_runs_out(gate)])
        if index not in self._units:
            return circuit.all_of(inputs)
        for position, is_elsewhere in self._elsewhere(index).items():
            inputs[position] = circuit.any_of([inputs[position], is_elsewhere])
        # Each input is lost by a failure of its own: its own, or that of the unit whose place it takes.
        enough = circuit.at_least(len(inputs), [self._failed[unit] for unit in self._units[index]])
        return circuit.all_of([*inputs, enough])

    def _pool_runs_out(self, vote: Gate) -> int:
        """Where all its inputs are gates that share spares: a failure either uses up a spare, or fails one gate."""
        units = self._units.get(vote.inputs[0])
        is_pooled = units is not None and all(self._units.get(each) is units for each in vote.inputs)
        if units is None or not is_pooled or len(set(vote.inputs)) < len(vote.inputs):
            return TRUE
        spares = min(len(self._tree.inputs(each)) - 1 for each in vote.inputs)
        return self._circuit.at_least(spares + vote.threshold, [self._failed[unit] for unit in units])

    def _elsewhere(self, gate: int) -> dict[int, int]:
        """For the position of each shared spare, the condition that it may go to another gate."""
        tree = self._tree
        shared = [place for place, unit in enumerate(tree.inputs(gate)) if place and len(tree.claimers[unit]) > 1]
        if len(shared) > _FEW_SHARED:
            return dict.fromkeys(shared, TRUE)
        return {place: self._holding((gate, place), self._state.variables[gate] != place) for place in shared}
