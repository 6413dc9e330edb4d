"""Sweeps of a weighted ensemble as a method: it samples the routes that the other methods are searched for."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrare.engine.hardware.devices import Device
from jaxrare.learning.course_spaces import course_space
from jaxrare.learning.ensemble import sweep
from jaxrare.learning.spaces import RuleSpace, Space, TableSpace
from jaxrare.learning.splitting import Repetition
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner, CourseJob
from jaxrare.methods.chains.tables import solved_if_cheap, states_enumerated, table_plan
from jaxrare.methods.chains.unlisted import certain_at_start
from jaxrare.methods.levels.design import Design
from jaxrare.methods.levels.growing import STEADY, Sizes, grown, least_need
from jaxrare.methods.levels.plan import SplittingPlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Offer
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.chains.problem import Problem
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.proposals.binding import Sampling
from jaxrare.proposals.schemes import CRUDE
from jaxrare.proposals.summing import Inside
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import option, whole
from jaxrare.trust.estimator import Traits
from jaxrare.trust.request import Request
from jaxrare.trust.verdict import Knowledge

# A sweep averages over many paths, so few of them make an interval.
_SIZES = Sizes(first=512, largest=32_768, fewest=12)
# Without a time limit, a sweep is given up after this many rough nanoseconds.
_MOST_WORK = 6e10


@dataclass(frozen=True)
class WeightedEnsemble(ChainPlanner):
    """Paths take all their transitions at once and are then thinned, so that rare steps are taken whether or not they
    lead nearer to the target. About size paths are followed at a time. It runs on the CPU.
    """

    name = "ensemble"
    lists_states = False
    size: int | None = option(None, whole(16, 10**6))

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return CRUDE

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        log_values = solved_if_cheap(job, problem)
        if problem.certain is not None:
            return table_plan(self.name, problem, entries, log_values)
        known = Knowledge(None if log_values is None else float(log_values[0]))
        return self._plan(TableSpace(problem), known, states_enumerated(problem, log_values), None)

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        return self._plan(RuleSpace(job.model, job.question), Knowledge(), 0, certain_at_start(job.model, job.question))

    def on_course(self, job: CourseJob, known: Knowledge) -> "EnsemblePlan":
        return self._plan(course_space(job.model, job.question), known, 0, None)

    def offer(self, job: ChainJob) -> Offer:
        assert isinstance(job.model, Rules)
        return Offer(7, self.on_rules(job.about(job.model, job.question), ""))

    def _plan(self, space: Space, known: Knowledge, states: int, certain: float | None) -> "EnsemblePlan":
        return EnsemblePlan(
            method=self.name,
            states_enumerated=states,
            certain=certain,
            traits=Traits(space.is_probability, better="a larger option size", searches_routes=True, enough=9),
            known=known,
            space=space,
            size=self.size,
        )


@dataclass(frozen=True, kw_only=True)
class EnsemblePlan(SplittingPlan):
    """Without a `size`, trials choose one: larger sweeps are more efficient, but an interval needs several."""

    space: Space
    size: int | None
    fewest_repetitions = _SIZES.fewest
    step_cost = 50
    erratic = 2 * STEADY
    remedy = "a larger option size, or another method"

    def design(self, words: np.ndarray, request: Request) -> Design:
        if request.differences is not None:
            raise InputError(f"The method {self.method!r} gives no sensitivities. Use another.")

        def make(size: int, deadline: float) -> Design:
            def repeat(words: np.ndarray, device: Device) -> Repetition:
                found = sweep(self.space, size, words, request.settings.max_steps, _MOST_WORK, deadline)
                return Repetition(found.log_estimate, found.steps, found.unfinished)

            return Design(repeat, size, 0, in_python=True)

        return grown(make, _SIZES, self.size, words, request)

    def _least_need(self, design: Design, request: Request) -> float:
        return least_need(design, self.fewest_repetitions, request)

    @property
    def is_last_resort(self) -> bool:
        return True

    def suits(self, request: Request) -> bool:
        return request.is_plain

    def in_phases(self, inside: Inside) -> "EnsemblePlan":
        assert isinstance(self.space, RuleSpace)
        traits = self.traits._replace(is_probability=False)
        return replace(self, space=self.space.time_inside(inside.reward), traits=traits)

    @property
    def takes_rare_steps(self) -> bool:
        return True

    def _summary(self, design: Design, repetitions: int) -> str:
        return f"{repetitions:,} sweeps of up to {design.particles:,} paths at a time."

    def _why_stuck(self, levels: int) -> str:
        return "No sweep of the ensemble both came to an end and reached the target"
