"""A fault tree's own method: its decision diagram, with an ensemble that the tree's structure guides in each dynamic
module.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxrare.families.fault_trees.examples import tree_examples
from jaxrare.families.fault_trees.questions import Asked, mission_of
from jaxrare.families.fault_trees.solvers.lattice import Lattice, LatticeRepetition
from jaxrare.families.fault_trees.solvers.modular import log_event_chance, structure_of
from jaxrare.families.fault_trees.structure import translation_of
from jaxrare.families.fault_trees.translation import translated
from jaxrare.families.fault_trees.tree import Tree
from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner
from jaxrare.methods.plan import Plan
from jaxrare.methods.repetitions import STEADY, Design, Repetition, Sizes, grown, least_need
from jaxrare.methods.sources import Histories
from jaxrare.methods.splitting_plan import SplittingPlan
from jaxrare.numerics.logs import ZERO, log
from jaxrare.report.examples import Example
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.options import option, whole
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import Traits

# The least that is reported as the heaviest, over the chance. It allows for the modules that are run only once.
_LIGHTEST = math.log(1e-3)

_FEWEST_REPETITIONS = 12
# In rough nanoseconds: for planning, and for a repetition without a time limit.
_PLANNING_WORK, _MOST_WORK = 2e10, 6e10


class TreeRepetition(NamedTuple):
    """No state that was kept by luck can have added more than exp(`log_heaviest`)."""

    log_chance: float
    log_heaviest: float
    steps: int
    work: float


class TreeSampler:
    """A module that needs no thinning is run only once."""

    def __init__(self, tree: Tree, asked: Asked, budget: Budget) -> None:
        structure, by_shape = structure_of(tree, asked, budget), dict[object, Lattice]()
        self._structure, self._time = structure, asked.time
        self._diagram, self._logs = structure.diagram(budget), [ZERO] * len(structure.leaves)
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
        self._whole: dict[tuple[Lattice, int], LatticeRepetition] = {}
        self._certain: dict[int, TreeRepetition] = {}

    def repeat(self, random: np.random.Generator, width: int, budget: Budget) -> TreeRepetition:
        if width in self._certain:
            return self._certain[width]
        repetitions = {leaf: self._repeated(lattice, random, width, budget) for leaf, lattice in self._lattices.items()}
        logs = self._leaf_logs(repetitions)
        proper = [min(each, 0.0) for each in logs]
        if logs == proper:
            log_chance = self._diagram.log_chances(logs)[self._diagram.root]
        else:
            # A module that is all but sure to fail may be estimated above 1, and cutting that off would be a bias.
            log_chance = float(log(max(self._diagram.chances(list(np.exp(logs)[:, None]))[0], 0.0)))
        steps = max(sum(each.steps for each in repetitions.values()), 1)
        if not (thinned := {leaf: each.heaviest for leaf, each in repetitions.items() if each.is_thinned}):
            return self._certain.setdefault(width, TreeRepetition(log_chance, ZERO, steps, 0.0))
        work = sum(each.work for each in repetitions.values() if each.is_thinned)
        # A module that was not seen to fail may still do so.
        hopeful = [min(max(each, float(log(thinned.get(leaf, 0.0)))), 0.0) for leaf, each in enumerate(logs)]
        slopes = self._diagram.log_birnbaum(hopeful)
        log_heaviest = max(slopes[leaf] + float(log(most)) for leaf, most in thinned.items())
        return TreeRepetition(log_chance, max(log_heaviest, log_chance + _LIGHTEST), steps, work)

    def examples(self, width: int, count: int, random: np.random.Generator) -> list[Example]:
        """From one more repetition."""
        distinct = dict.fromkeys(self._lattices.values())
        run = {lattice: lattice.repeat(random, width, Budget(math.inf), keeps_layers=True) for lattice in distinct}
        modules = {leaf: (lattice, run[lattice]) for leaf, lattice in self._lattices.items()}
        logs = [min(each, 0.0) for each in self._leaf_logs({leaf: each for leaf, (_, each) in modules.items()})]
        if self._diagram.log_chances(logs)[self._diagram.root] == ZERO:
            raise InputError("A fresh repetition did not see the tree fail, so there is no example. Use a larger size.")
        return tree_examples(self._structure, self._diagram, logs, modules, self._time, count, random)

    def _leaf_logs(self, repetitions: dict[int, LatticeRepetition]) -> list[float]:
        return [
            float(log(repetitions[leaf].chance)) if leaf in repetitions else known
            for leaf, known in enumerate(self._logs)
        ]

    def _repeated(self, lattice: Lattice, random: np.random.Generator, width: int, budget: Budget) -> LatticeRepetition:
        if (found := self._whole.get((lattice, width))) is None:
            found = lattice.repeat(random, width, budget)
            if not found.is_thinned:
                self._whole[lattice, width] = found
        return found


@dataclass(frozen=True)
class FailureSequences(ChainPlanner):
    """For a fault tree without repair, by a mission time. It follows all the orders in which events can fail, and
    thins them to about size by a bound that the tree gives. It runs on the CPU.
    """

    name = "sequences"
    lists_states = False
    size: int | None = option(None, whole(16, 10**6))

    def plan(self, job: ChainJob) -> Plan:
        translation = translation_of(job.model)
        if translation is None or (asked := mission_of(translation, job.question)) is None:
            raise InputError(
                f"""The method {self.name!r} is for P=? [ F<=T "failed" ] in a fault tree without repair. Use 'auto'."""
            )
        traits = Traits(better="a larger option size", bounds_unseen=True, enough=9)
        sampler = TreeSampler(translation.tree, asked, job.budget(_PLANNING_WORK))
        return _SequencesPlan(method=self.name, traits=traits, sampler=sampler, size=self.size)


@dataclass(frozen=True, kw_only=True)
class _SequencesPlan(SplittingPlan):
    sampler: TreeSampler
    size: int | None
    fewest_repetitions = _FEWEST_REPETITIONS
    erratic = 2 * STEADY
    remedy = "a larger option size, or another method"

    def design(self, key_data: np.ndarray, request: Request) -> Design:
        if request.scores is not None:
            raise InputError(f"The method {self.method!r} gives no sensitivities. The result's causes have them.")

        def make(size: int, budget: Budget) -> Design:
            source = Histories(partial(self.sampler.examples, size))
            return Design(lambda keys: [self._repetition(size, budget, key) for key in keys], size, 0, source=source)

        usual = self.sampler.usual_width
        return grown(make, Sizes(max(usual // 4, 32), 16 * usual, _FEWEST_REPETITIONS), self.size, key_data, request)

    def _repetition(self, size: int, budget: Budget, key_data: np.ndarray) -> Repetition:
        own = Budget(work := min(budget.work, _MOST_WORK), budget.deadline)
        try:
            found = self.sampler.repeat(np.random.default_rng(key_data), size, own)
        except LimitError:
            return Repetition(ZERO, 1, 1, work)
        return Repetition(found.log_chance, found.steps, 0, found.work, log_heaviest=found.log_heaviest)

    def _least_need(self, design: Design, request: Request) -> float:
        return least_need(design, self.fewest_repetitions, request)

    def _summary(self, design: Design, repetitions: int) -> str:
        return f"{repetitions:,} repetitions of up to {design.particles:,} states at a time."

    def _why_stuck(self, levels: int) -> str:
        return "No repetition both came to an end and saw the tree fail"
