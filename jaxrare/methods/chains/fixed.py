"""The methods whose proposal follows from the model alone."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.tables import solved_if_cheap, table_plan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.chains.problem import Problem
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.proposals.binding import Sampling, bind
from jaxrare.proposals.schemes import CRUDE, SWAP


@dataclass(frozen=True)
class Crude(ChainPlanner):
    """The model as it is."""

    name = "crude"
    sums_by_cycles = False

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return CRUDE

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        plan = table_plan(self.name, problem, entries, solved_if_cheap(job, problem))
        return replace(plan, traits=plan.traits._replace(counts_hits=plan.traits.is_probability))


@dataclass(frozen=True)
class Uniform(ChainPlanner):
    """Every transition of a state with the same probability."""

    name = "uniform"


@dataclass(frozen=True)
class Swap(ChainPlanner):
    """In a birth-and-death chain, the probabilities of going up and going down exchanged."""

    name = "swap"
    needs_table = True

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return SWAP

    def check(self, job: ChainJob) -> None:
        if isinstance(job.model, Chain) and isinstance(job.question, Reach | Total):
            bind(job.model, job.question, SWAP)
