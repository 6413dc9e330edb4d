"""The proposal that conditions the chain on a hit, from its exact solution."""

from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.tables import require_small, solved, table_plan
from jaxrare.methods.paths.fixed import FixedPlan
from jaxrare.methods.plan import Plan, Solved
from jaxrare.models.chains.problem import Problem, Timing
from jaxrare.models.regeneration import jumps_within
from jaxrare.proposals.schemes import zero_variance
from jaxrare.proposals.summing import collecting
from jaxrare.proposals.tables.table_sampler import host_sampler
from jaxrare.proposals.tables.time_table import time_table
from jaxrare.runtime.budget import SIDE_WORK, Budget
from jaxrare.trust.estimator import Traits
from jaxrare.trust.verdict import Knowledge

_SOLVED = "The chain is small enough to solve outright; the paths check the solution."
_LONGEST_PATH = 50_000


@dataclass(frozen=True)
class ZeroVariance(ChainPlanner):
    """The chain is solved, and then sampled given a hit."""

    name = "zero-variance"
    needs_table = solves_cycles = True
    # As `auto`'s choice it gives up sooner, and does not sample paths that would be very long.
    automatic: bool = False

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        require_small(job, problem)
        if problem.timing is not None and problem.certain is None:
            return self._timed(job, problem, problem.timing)
        log_values = solved(job, problem, job.budget() if self.automatic else Budget(deadline=job.deadline))
        if log_values is not None and problem.reward is not None:
            return self._summed(problem, log_values)
        if log_values is not None and problem.is_plain:
            entries = zero_variance(problem, log_values)
        return replace(table_plan(self.name, problem, entries, log_values), reason=self._reason)

    @property
    def _reason(self) -> str | None:
        return _SOLVED if self.automatic else None

    def _summed(self, problem: Problem, log_values: np.ndarray) -> Plan:
        return FixedPlan(
            method=self.name,
            reason=self._reason,
            states_enumerated=problem.chain.states,
            certain=problem.certain,
            traits=Traits(is_probability=False),
            sampler=host_sampler(*collecting(problem, log_values)),
            known=Knowledge(float(log_values[0]), 0.0),
            log_weight_bound=float(log_values[0]),
        )

    def _timed(self, job: ChainJob, problem: Problem, timing: Timing) -> Plan:
        chain = problem.chain
        # No other method is as sure under a time bound, so this one is given longer.
        sampler, log_value = time_table(problem, job.budget(12 * SIDE_WORK if self.automatic else 3e11))
        if self.automatic and timing.rate[problem.states >= 0].max(initial=0) * timing.horizon > _LONGEST_PATH:
            jumps = jumps_within(chain, ~np.isin(np.arange(chain.states), problem.states), timing.horizon)
            if jumps > _LONGEST_PATH:
                reason = f"The chain was solved outright, and not sampled: a path has about {jumps:.2g} jumps."
                return Solved(method=self.name, reason=reason, states_enumerated=chain.states, log_value=log_value)
        return FixedPlan(
            method=self.name,
            reason=self._reason,
            states_enumerated=chain.states,
            problem=problem,
            sampler=sampler,
            known=Knowledge(log_value),
        )
