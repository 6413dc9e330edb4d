"""Projection onto the gap to the target, with weight windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from jaxrare.learning.projection.starts import FromSet, FromState, Starts
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner, CourseJob
from jaxrare.methods.chains.unlisted import decided_at_start, steered_question
from jaxrare.methods.deferred import Deferred
from jaxrare.methods.levels.guided import GuidedPlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Offer
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.expressions import Expr
from jaxrare.models.questions.course import NO_READING, Course, as_numbers
from jaxrare.models.rules.events import clock_limit
from jaxrare.models.rules.lookahead import lookahead, why_not_steered
from jaxrare.models.rules.recurrence import Exits, Recurrent
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.proposals.binding import Sampling
from jaxrare.proposals.rules.guide import FOLLOW
from jaxrare.proposals.schemes import CRUDE
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import option, whole
from jaxrare.trust.estimator import Traits
from jaxrare.trust.verdict import Knowledge

_ABSORBED = "the chain is absorbed there and does not regenerate"


@dataclass(frozen=True)
class Projection(ChainPlanner):
    """Learns a value function of the gap to each alternative of the target and the time left, in some rounds. About
    size paths at a time follow it, and are split or ended where it errs. For long horizons and long-run shares.
    """

    name = "projection"
    lists_states = False
    takes_recurrent_set = True
    size: int | None = option(None, whole(16, 10**6))
    rounds: int = option(8, whole(1, 1000))

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return CRUDE

    def takes_share(self, model: Chain | Rules) -> bool:
        return isinstance(model, Rules)

    def plan(self, job: ChainJob) -> GuidedPlan:
        return self._plan(*steered_question(self.name, job))

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        return self.plan(job)

    def offer(self, job: ChainJob) -> Offer | None:
        if why_not_steered(*steered_question(self.name, job)):
            return None
        return Offer(
            2, Deferred(method=self.name, make=lambda _: self.plan(job), if_asked=lambda request: request.is_plain)
        )

    def on_course(self, job: CourseJob, known: Knowledge) -> GuidedPlan:
        """Paths are steered into the states that pay, and then follow the model."""
        rules, course = job.model, job.question
        if (reason := why_not_entered(rules, course)) or not isinstance(rules, Rules):
            raise InputError(f"The method {self.name!r} cannot take this question: {reason}. Use 'auto' or 'ensemble'.")
        plan = self._plan(rules, course.entering(rules.type == "dtmc"), readings=as_numbers(course.readings))
        traits = plan.traits._replace(is_probability=course.is_probability)
        plan = replace(plan, traits=traits, known=known, fault=NO_READING, endless_where=course.endless_where)
        return replace(plan, afterward=FOLLOW, schedule=course.schedule)

    def from_set(self, recurrent: Recurrent, reward: Expr | None) -> GuidedPlan:
        """For the long-run share of the rare set, or a `reward` that is earned only there."""
        reach = Reach(recurrent.rare, recurrent.home, ignore_at_start="both")
        return self._plan(recurrent.rules, reach, FromSet(Exits(recurrent))).summing_time(_ABSORBED, reward)

    def _plan(
        self, rules: Rules, reach: Reach, starts: Starts | None = None, readings: Sequence[Expr] = ()
    ) -> GuidedPlan:
        ahead = lookahead(self.name, rules, reach, curved=True, readings=readings)
        return GuidedPlan(
            method=self.name,
            certain=decided_at_start(rules, reach),
            traits=Traits(better="the method 'auto' or 'ensemble'", enough=15),
            rules=rules,
            reach=reach,
            ahead=ahead,
            starts=starts or FromState(ahead.rules.start, reach.time or clock_limit(reach) or 1),
            size=self.size,
            rounds=self.rounds,
        )


def why_not_entered(model: Chain | Rules, course: Course) -> str | None:
    """Why steering paths to their first state that pays is of no use."""
    if not isinstance(model, Rules):
        return "it is for a rule-based model"
    if course.pays_elsewhere or (course.schedule.beyond and course.schedule.horizon):
        return "it is for F and U within a finite interval, and for rewards"
    reach = course.entering(model.type == "dtmc")
    if decided_at_start(model, reach) is not None:
        return "it steers paths to the states that count, and the start is one of them or ends the path"
    return why_not_steered(model, reach)
