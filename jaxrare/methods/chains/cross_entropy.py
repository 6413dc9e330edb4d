"""Learning a probability for each transition, by cross-entropy or by variance minimisation."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jaxrare.learning.cross_entropy import BuiltInUpdate
from jaxrare.learning.driver import CEOptions
from jaxrare.methods.chains.multipliers import Multipliers
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner, refuse_proposal
from jaxrare.methods.chains.tables import solved_if_cheap, table_plan
from jaxrare.methods.paths.learned_rules import VALUE_FUNCTION
from jaxrare.methods.paths.table import TablePlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Planner
from jaxrare.models.chains.chain import Chain
from jaxrare.models.chains.problem import Problem, layers_of
from jaxrare.models.totals import event_of
from jaxrare.proposals.parameters import kind_of
from jaxrare.proposals.schemes import UNIFORM
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import Options, one_of, option, share, switch, whole

_MOST = 10**15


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
        if isinstance(found, Chain):
            return self.plan_with(job, UNIFORM, found)
        multipliers = Multipliers(
            iterations=self.iterations, paths=self.paths or Multipliers.paths, smoothing=self.smoothing
        )
        return replace(multipliers.plan(job), reason=f"{found} Each command gets a multiplier instead.")
