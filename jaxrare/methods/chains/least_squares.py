"""A log-linear tilt of a model's rules, learned by least squares."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxrare.learning.least_squares import FitInfo
from jaxrare.learning.tilts import TiltLearning, sampler_with, vector_of
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.unlisted import learned_plan, steered_question
from jaxrare.methods.deferred import Deferred
from jaxrare.methods.paths.learned_rules import TILTS
from jaxrare.methods.paths.plan import Lesson
from jaxrare.methods.paths.tilted import TiltedPlan
from jaxrare.methods.planner import Offer
from jaxrare.models.chains.chain import Chain
from jaxrare.models.rules.distance import alternatives_of
from jaxrare.models.rules.glances import drifts
from jaxrare.models.rules.lookahead import MOST_WAYS, lookahead, why_not_steered
from jaxrare.models.rules.rules import Rules
from jaxrare.models.rules.walkers import Walkers
from jaxrare.proposals.rules.log_linear import log_linear
from jaxrare.runtime.options import option, whole
from jaxrare.trust.samples import sample_of

# Each way is learned on its own, so `auto` puts the method first only if they are few.
_FEW_WAYS = 4


@dataclass(frozen=True)
class LeastSquares(ChainPlanner):
    """Tilts each transition by what it does to the variables and the gap, with coefficients that depend on the time
    left and are learned by regression. For a model that drifts, such as one that ages or uses something up.
    """

    name = "least-squares"
    takes_proposal = True
    lists_states = False
    iterations: int | None = option(None, whole())
    paths: int = option(1024, whole(16, 10**6))

    def takes_share(self, model: Chain | Rules) -> bool:
        return False

    def plan(self, job: ChainJob) -> TiltedPlan:
        rules, reach = steered_question(self.name, job)
        sampler = log_linear(lookahead(self.name, rules, reach, curved=False), reach)
        learning = TiltLearning(sampler, self.iterations, self.paths)
        build, learner = partial(sampler_with, sampler), partial(learning, report=_lesson)
        plan = learned_plan(self.name, job, TILTS, vector_of(sampler), build, learner)
        traits = plan.traits._replace(better="the method 'projection' or 'ensemble', or a larger option paths")
        return TiltedPlan(**vars(replace(plan, traits=traits)), learning=learning)

    def offer(self, job: ChainJob) -> Offer | None:
        rules, reach = steered_question(self.name, job)
        if why_not_steered(rules, reach):
            return None
        few = len(alternatives_of(reach.target, MOST_WAYS)) <= _FEW_WAYS
        early = few and drifts(Walkers(rules, reach, np.random.default_rng(job.words)), reach)
        deferred = Deferred(
            method=self.name,
            make=lambda _: self.plan(job),
            if_asked=lambda request: request.choice.is_normal,
            is_learner=True,
        )
        return Offer(1 if early else 4, deferred)


def _lesson(entries: np.ndarray, info: FitInfo) -> Lesson:
    return Lesson(entries, sample_of(info, info.moments))
