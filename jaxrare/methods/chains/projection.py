"""Projection onto the gap to the target, with weight windows."""

from dataclasses import dataclass

from jaxrare.learning.projection.starts import FromSet, FromState, Starts
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.unlisted import decided_at_start, steered_question
from jaxrare.methods.deferred import Deferred
from jaxrare.methods.levels.guided import GuidedPlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Offer
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.rules.events import clock_limit
from jaxrare.models.rules.lookahead import lookahead, why_not_steered
from jaxrare.models.rules.recurrence import Exits, Recurrent
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.proposals.binding import Sampling
from jaxrare.proposals.schemes import CRUDE
from jaxrare.runtime.options import option, whole
from jaxrare.trust.estimator import Traits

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

    def from_set(self, recurrent: Recurrent) -> GuidedPlan:
        """For the long-run share of the rare set."""
        reach = Reach(recurrent.rare, recurrent.home, ignore_at_start="both")
        return self._plan(recurrent.rules, reach, FromSet(Exits(recurrent))).summing_time(_ABSORBED)

    def _plan(self, rules: Rules, reach: Reach, starts: Starts | None = None) -> GuidedPlan:
        ahead = lookahead(self.name, rules, reach, curved=True)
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
