"""The proposal that conditions the chain on a hit: from its exact solution, by dominant paths, or by a power series."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.families.markov.analysis.listing import ENUMERATION_WORK, listed
from jaxrare.families.markov.methods.planner import (
    ChainJob,
    ChainPlanner,
    decided_at_start,
    step_work_of,
)
from jaxrare.families.markov.methods.rule_plan import RulePlan
from jaxrare.families.markov.methods.table_plan import require_small, solved, table_plan
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import listing_of, origin_of, rules_of
from jaxrare.families.markov.models.problem import Problem, Timing, reduce_chain
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.schemes import zero_variance
from jaxrare.families.markov.questions.totals import Total, event_of
from jaxrare.families.markov.recurrence import jumps_within
from jaxrare.families.markov.samplers.dominant import explore_dominant
from jaxrare.families.markov.samplers.summing import collecting
from jaxrare.families.markov.samplers.table_sampler import host_sampler
from jaxrare.families.markov.samplers.time_table import PowerSeries, orders_by_size, power_series, time_table
from jaxrare.families.markov.solvers.orders import Bound, RarityFamily
from jaxrare.families.markov.solvers.values import log_values_of
from jaxrare.methods.plan import Plan, Solved
from jaxrare.methods.planner import Job, Planner
from jaxrare.methods.sampler_plans import FixedPlan
from jaxrare.numerics.logs import scientific
from jaxrare.runtime.budget import SIDE_WORK, Budget
from jaxrare.runtime.errors import InputError, LimitError, unknown
from jaxrare.runtime.options import Options, as_given, one_of, option
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference

_SOLVED = "The chain is small enough to solve outright; the paths check the solution."
_LONGEST_PATH = 50_000

EXPONENTIAL, ONE_TERM, POLYNOMIAL = _FORMS = ("exponential", "one-term", "polynomial")
_USUAL_RARITY = "eps"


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
        log_values = solved(job, problem, job.budget() if self.automatic else Budget(deadline=job.limit.deadline))
        if log_values is not None and problem.reward is not None:
            return self._summed(problem, log_values)
        if log_values is not None and problem.is_plain:
            entries = zero_variance(problem, log_values)
        return replace(table_plan(self.name, problem, entries, log_values), reason=self._reason)

    @property
    def _reason(self) -> str | None:
        return _SOLVED if self.automatic else None

    def _summed(self, problem: Problem, log_values: np.ndarray) -> Plan:
        collected, proposal = collecting(problem, log_values)
        return FixedPlan(
            method=self.name,
            reason=self._reason,
            states_enumerated=problem.chain.states,
            certain=problem.certain,
            traits=Traits(is_probability=False),
            sampler=host_sampler(collected, proposal),
            problem=collected,
            known=ExactReference(float(log_values[0]), 0.0),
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
            known=ExactReference(log_value),
        )


@dataclass(frozen=True)
class Approximation(ChainPlanner):
    """The zero-variance proposal of the likeliest paths. Under a time bound, form may make it a power series in the
    constant that rarity names.
    """

    name = "zva"
    lists_states = False
    form: str | None = option(None, one_of("form", _FORMS))
    rarity: object = option(None, as_given)

    def configured(self, options: Options, proposal: object) -> Planner[ChainJob]:
        if "rarity" in (options := options or {}) and options.get("form", EXPONENTIAL) == EXPONENTIAL:
            raise InputError(f"The option rarity is for form={ONE_TERM} and form={POLYNOMIAL}.")
        return super().configured(options, proposal)

    def plan(self, job: ChainJob) -> Plan:
        reach = event_of(job.question)
        if self.form in (ONE_TERM, POLYNOMIAL):
            return self._series_plan(job, reach)
        if self.form is not None and reach.time is None:
            raise InputError("The option form is for a question with a time bound.")
        if listing_of(job.model) is None and isinstance(job.question, Reach):
            return self._dominant_plan(job.about(rules_of(job.model), reach), job.budget(4 * SIDE_WORK))
        # On a listed chain every path is a dominant one, and a sum has no dominant paths.
        return ZeroVariance().plan(job)

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        return ZeroVariance().on_table(job, problem, entries)

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        return self.plan(job)

    def tentative_plan(self, job: Job[Rules, Reach]) -> Plan:
        """For `auto`. It raises LimitError if it promises little."""
        return self._dominant_plan(job, job.limit.budget(0.1, SIDE_WORK), tentative=True)

    def _dominant_plan(self, job: Job[Rules, Reach], budget: Budget, tentative: bool = False) -> Plan:
        rules, reach = job.model, job.question
        if (certain := decided_at_start(rules, reach)) is not None:
            return Solved(method=self.name, certain=certain)
        if job.max_states == 0:
            raise LimitError("The method 'zva' lists the states of the dominant paths, but --max-states is 0.")
        found = explore_dominant(rules, reach, job.max_states, budget, tentative)
        if found.sampler is None:
            return Solved(method=self.name, certain=0.0, states_enumerated=found.states)
        bounds = f"{scientific(found.log_hit)} and {scientific(found.log_bound)}"
        reason = f"The {found.states:,} states explored put the probability between {bounds}."
        return RulePlan(
            method=self.name,
            reason=reason,
            states_enumerated=found.states,
            traits=Traits(better="a larger --max-states"),
            sampler=found.sampler,
            log_weight_bound=found.log_bound if reach.time is None else math.inf,
            # Under a time bound the weights vary about it, with the grid's error.
            known=ExactReference(log_bound=found.log_bound),
            rules=rules,
            is_probeable=False,
            step_work=3 * step_work_of(rules),
            needs_pilot=False,
        )

    def _series_plan(self, job: ChainJob, reach: Reach) -> Plan:
        if reach.time is None or reach.weak:
            raise InputError(f"form={self.form} is for reaching a target within a time, in a CTMC.")
        problem = _problem(job.about(job.model, reach))
        if problem.certain is not None:
            return Solved(method=self.name, certain=problem.certain, states_enumerated=problem.chain.states)
        sampler, reason = self.series(job.about(job.model, reach), problem)
        try:
            known = ExactReference(float(log_values_of(problem, job.budget())[0]))
        except LimitError:
            known = ExactReference()
        return FixedPlan(
            method=self.name,
            reason=reason,
            states_enumerated=problem.chain.states,
            traits=Traits(better="form=exponential, which allows for fast repairs"),
            problem=problem,
            sampler=sampler,
            known=known,
        )

    def series(self, job: Job[Chain | Rules, Reach], problem: Problem) -> tuple[PowerSeries, str]:
        """The sampler, and where its orders came from."""
        origin = origin_of(job.model)
        constants, name = list(origin.constants) if origin.reload else [], str(self.rarity or _USUAL_RARITY)
        if self.rarity is not None and name not in constants:
            raise unknown("rarity constant", name, constants)

        def build(eps: float) -> Bound:
            other = _problem(job.about(origin.with_constant(name, eps), job.question))
            assert other.timing is not None
            return other, other.probability * other.timing.rate[other.row]

        orders, reason = orders_by_size(problem), "The orders come from the sizes of the rates."
        try:
            if name in constants:
                _, built, _, rates = RarityFamily(build, name).leading_terms()
                if not np.array_equal(built[0][0].successor, problem.successor):
                    raise InputError(f"The model's transitions come and go with {name}, so they have no orders in it.")
                orders, reason = rates.order, f"The orders are those of the rates in {name}."
        except InputError:
            if self.rarity is not None:
                raise
        return power_series(problem, orders, self.form == ONE_TERM, job.budget(ENUMERATION_WORK)), reason


def _problem(job: Job[Chain | Rules, Reach]) -> Problem:
    return reduce_chain(listed(job.model, job.question, job.max_states, job.budget(ENUMERATION_WORK)), job.question)
