"""Cross-entropy for a multiplier on each branch of a model's rules: the method "ce" without a table."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxrare.engine.runner import Settings
from jaxrare.engine.sampler import Sampler
from jaxrare.learning.lockstep import Call, Learning
from jaxrare.learning.multipliers import multiplier_step, with_multipliers
from jaxrare.learning.value import LONGEST
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.unlisted import learned_plan, probability_of_rules
from jaxrare.methods.paths.learned_rules import MULTIPLIERS, LearnedRulePlan
from jaxrare.methods.paths.plan import Lesson
from jaxrare.models.chains.chain import Chain
from jaxrare.models.rules.arrays import transition_count
from jaxrare.models.rules.rules import Rules
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.importance import Importance, rule_importance
from jaxrare.proposals.rules.rule_sampler import rule_sampler
from jaxrare.runtime.errors import whole_number
from jaxrare.runtime.options import between, one_of, option, share, whole
from jaxrare.runtime.peers import passed
from jaxrare.trust.samples import sample_of

_MOST_ITERATIONS, _FINAL_ITERATIONS, _MOST_STALLS = 200, 4, 3


@dataclass(frozen=True)
class Multipliers(ChainPlanner):
    name = "ce"
    takes_proposal = True
    lists_states = False
    iterations: int | None = option(None, whole())
    paths: int = option(4000, whole(2))
    elite: float = option(0.05, between(0, 1))
    smoothing: float = option(1.0, share)
    per: str = option("command", one_of("value of the option per", ("command",)))

    def takes_share(self, model: Chain | Rules) -> bool:
        return False

    def plan(self, job: ChainJob) -> LearnedRulePlan:
        rules, reach = probability_of_rules(job)
        crude, first = rule_sampler(rules, reach), np.zeros(transition_count(rules))
        whole_number("The option paths", self.paths, 2, 10**8 // max(len(first), 1))
        learner = partial(self._lessons, crude, rule_importance(rules, reach))
        return learned_plan(self.name, job, MULTIPLIERS, first, partial(with_multipliers, crude), learner)

    def _lessons(
        self,
        crude: Sampler,
        importance: Importance,
        logs: np.ndarray,
        words: np.ndarray,
        settings: Settings,
        deadline: float,
    ) -> Learning[Lesson]:
        highest, at_target, stalls, longest = -math.inf, 0, 0, min(settings.max_steps, LONGEST)
        for iteration in range(self.iterations or _MOST_ITERATIONS):
            settled = not self.iterations and at_target * self.smoothing >= _FINAL_ITERATIONS
            if passed(deadline) or stalls * self.smoothing >= _MOST_STALLS or settled:
                return
            # Once the target is met, a level under it is no sign of stalling.
            last = np.float64(-math.inf if at_target else highest)
            arguments = logs, last, crude, importance, fold_in(words, iteration), self.elite, longest
            learned, info = yield Call(multiplier_step, arguments, {"paths": self.paths})
            logs = self.smoothing * learned + (1 - self.smoothing) * logs
            stalls = 0 if at_target or info.level > highest else stalls + 1
            highest, at_target = max(highest, float(info.level)), at_target + (info.level == math.inf)
            yield Lesson(logs, sample_of(info, info.moments))
