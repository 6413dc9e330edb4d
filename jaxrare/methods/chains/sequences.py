"""A fault tree's own method: an ensemble that the tree's structure guides, in each of its dynamic modules."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.engine.hardware.devices import Device
from jaxrare.learning.splitting import Repetition
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.deferred import Deferred
from jaxrare.methods.levels.design import Design
from jaxrare.methods.levels.growing import STEADY, Sizes, grown, least_need
from jaxrare.methods.levels.plan import SplittingPlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Offer
from jaxrare.models.trees.questions import Asked, asked_of
from jaxrare.models.trees.translation import translation_of
from jaxrare.models.trees.tree import Tree
from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.options import option, whole
from jaxrare.solvers.trees.sweeps import TreeSweeps
from jaxrare.trust.estimator import Traits
from jaxrare.trust.request import Request

_FEWEST_SWEEPS = 12
# In rough nanoseconds: for planning, and for a sweep without a time limit.
_PLANNING_WORK, _MOST_WORK = 2e10, 6e10


@dataclass(frozen=True)
class FailureSequences(ChainPlanner):
    """For a fault tree without repair, by a mission time. It follows all the orders in which events can fail, and
    thins them to about size by a bound that the tree gives. It runs on the CPU.
    """

    name = "sequences"
    lists_states = False
    size: int | None = option(None, whole(16, 10**6))

    def plan(self, job: ChainJob) -> Plan:
        if (found := _tree_and_question(job)) is None:
            raise InputError(
                f"""The method {self.name!r} is for P=? [ F<=T "failed" ] in a fault tree without repair. Use 'auto'."""
            )
        traits = Traits(better="a larger option size", bounds_unseen=True, enough=9)
        sweeps = TreeSweeps(*found, job.budget(_PLANNING_WORK))
        return _SequencesPlan(method=self.name, traits=traits, sweeps=sweeps, size=self.size)

    def offer(self, job: ChainJob) -> Offer | None:
        if _tree_and_question(job) is None:
            return None

        def make(deadline: float) -> Plan:
            return self.plan(replace(job, deadline=deadline))

        return Offer(-1, Deferred(method=self.name, make=make, if_asked=lambda request: request.is_plain))


def _tree_and_question(job: ChainJob) -> tuple[Tree, Asked] | None:
    translation = translation_of(job.model)
    asked = asked_of(translation, job.question) if translation else None
    if translation is None or asked is None or asked.element in translation.tree.recovering:
        return None
    return (translation.tree, asked) if 0 < asked.time < math.inf else None


@dataclass(frozen=True, kw_only=True)
class _SequencesPlan(SplittingPlan):
    sweeps: TreeSweeps
    size: int | None
    fewest_repetitions = _FEWEST_SWEEPS
    step_cost = 50
    erratic = 2 * STEADY
    remedy = "a larger option size, or another method"

    def design(self, words: np.ndarray, request: Request) -> Design:
        if request.differences is not None:
            raise InputError(f"The method {self.method!r} gives no sensitivities. The result's causes have them.")

        def make(size: int, deadline: float) -> Design:
            def repeat(words: np.ndarray, device: Device) -> Repetition:
                try:
                    found = self.sweeps.sweep(np.random.default_rng(words), size, Budget(_MOST_WORK, deadline))
                except LimitError:
                    return Repetition(ZERO, 1, 1)
                return Repetition(found.log_chance, found.steps, 0, log_heaviest=found.log_heaviest)

            return Design(repeat, size, 0, in_python=True)

        usual = self.sweeps.usual_width
        return grown(make, Sizes(max(usual // 4, 32), 16 * usual, _FEWEST_SWEEPS), self.size, words, request)

    def _least_need(self, design: Design, request: Request) -> float:
        return least_need(design, self.fewest_repetitions, request)

    def _summary(self, design: Design, repetitions: int) -> str:
        return f"{repetitions:,} sweeps of up to {design.particles:,} states at a time."

    def _why_stuck(self, levels: int) -> str:
        return "No sweep both came to an end and saw the tree fail"
