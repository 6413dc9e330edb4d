"""Cross-entropy and variance minimisation: a probability for each transition of a table, or a multiplier on each branch
of some rules.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from jaxrare.families.markov.analysis.arrays import transition_count
from jaxrare.families.markov.learning.cross_entropy import BuiltInUpdate
from jaxrare.families.markov.learning.driver import CEOptions
from jaxrare.families.markov.learning.multipliers import multiplier_step, with_multipliers
from jaxrare.families.markov.methods.planner import (
    ChainJob,
    ChainPlanner,
    learned_plan,
    probability_of_rules,
    refuse_proposal,
)
from jaxrare.families.markov.methods.rule_plan import MULTIPLIERS, VALUE_FUNCTION, LearnedRulePlan
from jaxrare.families.markov.methods.table_plan import TablePlan, solved_if_cheap, table_plan
from jaxrare.families.markov.methods.value import LONGEST
from jaxrare.families.markov.models.problem import Problem, layers_of
from jaxrare.families.markov.proposals.schemes import UNIFORM
from jaxrare.families.markov.questions.totals import event_of
from jaxrare.families.markov.samplers.importance import Importance, rule_importance
from jaxrare.families.markov.samplers.rule_sampler import rule_sampler
from jaxrare.methods.parameters import kind_of
from jaxrare.methods.path_plan import IterationInfo
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Planner
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.runner import Settings
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import InputError, whole_number
from jaxrare.runtime.options import Options, between, one_of, option, share, switch, whole
from jaxrare.trust.intervals import sample_of
from jaxrare.updates.lockstep import Call, Learning

_MOST_ITERATIONS, _FINAL_ITERATIONS, _MOST_STALLS = 200, 4, 3

_MOST = 10**15
# A multiplier step runs each path twice, with no queue, and counts every transition at each step.
_LEARNING_COST = 30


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

    def takes_share(self, is_listed: bool) -> bool:
        return False

    def plan(self, job: ChainJob) -> LearnedRulePlan:
        rules, reach = probability_of_rules(job)
        crude, first = rule_sampler(rules, reach), np.zeros(transition_count(rules))
        whole_number("The option paths", self.paths, 2, 10**8 // max(len(first), 1))
        learner = partial(self._updates, crude, rule_importance(rules, reach))
        plan = learned_plan(self.name, job, MULTIPLIERS, first, partial(with_multipliers, crude), learner)
        return replace(plan, learning_cost=_LEARNING_COST)

    def _updates(
        self,
        crude: Sampler,
        importance: Importance,
        logs: np.ndarray,
        key_data: np.ndarray,
        settings: Settings,
    ) -> Learning[IterationInfo]:
        highest, at_target, stalls, longest = -math.inf, 0, 0, min(settings.max_steps, LONGEST)
        for iteration in range(self.iterations or _MOST_ITERATIONS):
            settled = not self.iterations and at_target * self.smoothing >= _FINAL_ITERATIONS
            if stalls * self.smoothing >= _MOST_STALLS or settled:
                return
            # Once the target is met, a level under it is no sign of stalling.
            last = np.float64(-math.inf if at_target else highest)
            arguments = logs, last, crude, importance, fold_in(key_data, iteration), self.elite, longest
            learned, info = yield Call(multiplier_step, arguments, {"paths": self.paths})
            logs = self.smoothing * learned + (1 - self.smoothing) * logs
            stalls = 0 if at_target or info.level > highest else stalls + 1
            highest, at_target = max(highest, float(info.level)), at_target + (info.level == math.inf)
            yield IterationInfo(logs, sample_of(info, info.moments))


@dataclass(frozen=True)
class TableLearner(ChainPlanner):
    """What the learners of a table share. They differ in the update."""

    needs_table = takes_proposal = True
    iterations: int | None = option(None, whole(1, _MOST))
    paths: int | None = option(None, whole(1, _MOST))

    @property
    @abstractmethod
    def options(self) -> CEOptions: ...

    def configured(self, options: Options, proposal: object) -> Planner[ChainJob]:
        if kind_of(proposal):
            refuse_proposal(self.name, proposal)
        return super().configured(options, proposal)

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        if not job.estimating and (layers_of(event_of(job.question)) > 1 or problem.timing is not None):
            raise InputError("Under a bound, a table is no matrix and cannot be kept. Use estimate.")
        return self.learning(table_plan(self.name, problem, entries, solved_if_cheap(job, problem)))

    def learning(self, plan: TablePlan) -> TablePlan:
        return replace(plan, learning=self.options)


@dataclass(frozen=True)
class VarianceMinimisation(TableLearner):
    """Learns a probability for each transition, toward the least variance."""

    name = "vm"
    variance: ClassVar[bool] = True
    safeguard: bool = option(True, switch)
    smoothing: float = option(1.0, share)

    @property
    def options(self) -> CEOptions:
        update = BuiltInUpdate(self.safeguard, self.variance, np.float64(self.smoothing))
        return CEOptions(update, self.iterations, self.paths)

    def recorded(self, options: Options) -> dict[str, object]:
        # A saved study without the option is resumed by one that leaves it alone.
        smoothing = {} if self.smoothing == 1 else {"smoothing": self.smoothing}
        return {"iterations": self.iterations, "paths": self.paths, "safeguard": self.safeguard, **smoothing}


@dataclass(frozen=True)
class CrossEntropy(VarianceMinimisation):
    """Learns a probability for each transition, by cross-entropy. With per=command, or if the states cannot be listed,
    it learns a multiplier for each branch of the rules, and takes the option elite in place of safeguard.
    """

    name = "ce"
    variance = False
    per: str | None = option(None, one_of("value of the option per", ("transition", "command")))

    def configured(self, options: Options, proposal: object) -> Planner[ChainJob]:
        if (options or {}).get("per") == "command" or kind_of(proposal) not in (None, VALUE_FUNCTION):
            return Multipliers().configured(options, proposal)
        # Only a table has a safeguard.
        insists = {"per": "transition"} if "safeguard" in (options or {}) else {}
        return super().configured({**insists, **(options or {})}, proposal)

    def plan(self, job: ChainJob) -> Plan:
        if self.per is not None or job.proposal is not None:
            return super().plan(job)
        found = self.try_listing(job, event_of(job.question), UNIFORM)
        if not isinstance(found, str):
            return self.plan_with(job, UNIFORM, found)
        multipliers = Multipliers(
            iterations=self.iterations, paths=self.paths or Multipliers.paths, smoothing=self.smoothing
        )
        return replace(multipliers.plan(job), reason=f"{found} Each command gets a multiplier instead.")
