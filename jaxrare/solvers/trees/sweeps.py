"""An unbiased estimate of the chance that a tree without repair fails: its diagram, with a sweep of each module."""

import math
from typing import NamedTuple

import numpy as np

from jaxrare.models.trees.questions import Asked
from jaxrare.models.trees.translation import translated
from jaxrare.models.trees.tree import Tree
from jaxrare.numerics.logs import ZERO, log
from jaxrare.runtime.budget import Budget
from jaxrare.solvers.trees.building import diagram_of
from jaxrare.solvers.trees.lattice import Lattice, Sweep
from jaxrare.solvers.trees.modular import log_event_chance, structure_of

# The least that is reported as the heaviest, over the chance. It allows for the modules that are swept only once.
_LIGHTEST = math.log(1e-3)


class TreeSweep(NamedTuple):
    """No state that was kept by luck can have added more than exp(`log_heaviest`)."""

    log_chance: float
    log_heaviest: float
    steps: int


class TreeSweeps:
    """A module that needs no thinning is swept only once."""

    def __init__(self, tree: Tree, asked: Asked, budget: Budget) -> None:
        structure, by_shape = structure_of(tree, asked, budget), dict[object, Lattice]()
        self._diagram, self._logs = diagram_of(structure.circuit, budget), [ZERO] * len(structure.leaves)
        self._lattices: dict[int, Lattice] = {}
        for leaf, index in enumerate(structure.leaves):
            if index not in structure.dynamic:
                self._logs[leaf] = log_event_chance(structure.tree.events[index], asked)
                continue
            part = structure.tree.part(index)
            if any(event.rate or event.chance for event in part.events.values()):
                if (shape := part.shape) not in by_shape:
                    by_shape[shape] = Lattice(translated(part, budget), asked.time, budget)
                self._lattices[leaf] = by_shape[shape]
        self.usual_width = min((each.usual_width for each in by_shape.values()), default=64)
        self._whole: dict[tuple[Lattice, int], Sweep] = {}
        self._certain: dict[int, TreeSweep] = {}

    def sweep(self, random: np.random.Generator, width: int, budget: Budget) -> TreeSweep:
        if width in self._certain:
            return self._certain[width]
        sweeps = {leaf: self._swept(lattice, random, width, budget) for leaf, lattice in self._lattices.items()}
        logs = [float(log(sweeps[leaf].chance)) if leaf in sweeps else known for leaf, known in enumerate(self._logs)]
        proper = [min(each, 0.0) for each in logs]
        if logs == proper:
            log_chance = self._diagram.log_chances(logs)[self._diagram.root]
        else:
            # A module that is all but sure to fail may be estimated above 1, and cutting that off would be a bias.
            log_chance = float(log(max(self._diagram.chances(list(np.exp(logs)[:, None]))[0], 0.0)))
        steps = max(sum(each.steps for each in sweeps.values()), 1)
        if not (thinned := {leaf: each.heaviest for leaf, each in sweeps.items() if each.is_thinned}):
            return self._certain.setdefault(width, TreeSweep(log_chance, ZERO, steps))
        # A module that was not seen to fail may still do so.
        hopeful = [min(max(each, float(log(thinned.get(leaf, 0.0)))), 0.0) for leaf, each in enumerate(logs)]
        slopes = self._diagram.log_birnbaum(hopeful)
        log_heaviest = max(slopes[leaf] + float(log(most)) for leaf, most in thinned.items())
        return TreeSweep(log_chance, max(log_heaviest, log_chance + _LIGHTEST), steps)

    def _swept(self, lattice: Lattice, random: np.random.Generator, width: int, budget: Budget) -> Sweep:
        if (found := self._whole.get((lattice, width))) is None:
            found = lattice.sweep(random, width, budget)
            if not found.is_thinned:
                self._whole[lattice, width] = found
        return found
