"""`auto` for a Markov chain: what can be proved comes before what needs a pilot."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.auto import offered
from jaxrare.methods.chains.cross_entropy import CrossEntropy
from jaxrare.methods.chains.ensemble import WeightedEnsemble
from jaxrare.methods.chains.fixed import Crude
from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.tables import table_plan
from jaxrare.methods.chains.unlisted import certain_at_start
from jaxrare.methods.chains.zero_variance import ZeroVariance
from jaxrare.methods.plan import Plan, Solved
from jaxrare.methods.planner import Job
from jaxrare.methods.rescue import rescued
from jaxrare.methods.table import AUTO
from jaxrare.models.chains.chain import Reach
from jaxrare.models.chains.problem import Problem
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.runtime.errors import LimitError


@dataclass(frozen=True)
class ChainAuto(ChainPlanner):
    """Solves the chain if it can. Otherwise it keeps crude sampling if the event is not rare, or chooses by pilots."""

    name = AUTO
    solves_cycles = takes_recurrent_set = True

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        try:
            return ZeroVariance(automatic=True).on_table(job, problem, entries)
        except LimitError as error:
            if isinstance(job.model, Rules) and problem.timing is not None:
                raise  # A table cannot learn the holding times, and the rules' methods can.
            if problem.reward is not None and problem.useful.all():
                crude = table_plan(Crude.name, problem, problem.probability, None)
                first = replace(crude, reason=f"{error} The chain is sampled as it is.")
            else:
                learned = CrossEntropy().learning(table_plan(CrossEntropy.name, problem, entries, None))
                first = replace(learned, reason=f"{error} A proposal is learned instead.")
        if problem.certain is not None or not job.estimating:
            return first
        ensemble = WeightedEnsemble().on_table(replace(job, max_states=0), problem, entries)
        return rescued(first, ensemble, on_probation=True)

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        return rescued(self._first_choice(job, obstacle), WeightedEnsemble().on_rules(job, obstacle))

    def _first_choice(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        if isinstance(job.question, Total):
            return replace(Crude().on_rules(job, obstacle), reason=f"{obstacle} The model is sampled as it is.")
        if (certain := certain_at_start(job.model, job.question)) is not None:
            return Solved(method=Crude.name, certain=certain)
        return replace(offered(job), reason=obstacle)
