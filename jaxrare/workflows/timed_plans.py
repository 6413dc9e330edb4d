"""Plans that approximate the zero-variance density of a CTMC under a time bound."""

import numpy as np

from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.chains.problem import Problem, reduce_chain
from jaxrare.models.origin import origin_of
from jaxrare.models.regeneration import jumps_within
from jaxrare.models.rules.listing import ENUMERATION_WORK, listed
from jaxrare.models.rules.rules import Rules
from jaxrare.proposals.binding import ZERO_VARIANCE
from jaxrare.proposals.tables.power_series import PowerSeries, orders_by_size, power_series
from jaxrare.proposals.tables.time_table import TimeTable, time_table
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError, unknown
from jaxrare.solvers.rarity import Bound, Family
from jaxrare.solvers.uniformisation import log_timed
from jaxrare.trust.verdict import Knowledge
from jaxrare.workflows.methods import AUTO, ONE_TERM, ZVA, Choice, zva_options
from jaxrare.workflows.plans import SIDE_WORK, SOLVED, DirectPlan

_USUAL_RARITY = "eps"
_LONGEST_PATH = 50_000


def time_table_plan(problem: Problem, choice: Choice) -> DirectPlan:
    assert problem.timing is not None
    chain, automatic = problem.chain, choice.method == AUTO
    # No other method is as sure under a time bound, so this one is given longer.
    sampler: TimeTable | None
    sampler, log_value = time_table(problem, Budget(12 * SIDE_WORK if automatic else 3e11, choice.deadline))
    reason = SOLVED if automatic else None
    if automatic and problem.timing.rate[problem.states >= 0].max(initial=0) * problem.timing.horizon > _LONGEST_PATH:
        jumps = jumps_within(chain, ~np.isin(np.arange(chain.states), problem.states), problem.timing.horizon)
        if jumps > _LONGEST_PATH:
            sampler, reason = (
                None,
                f"The chain was solved outright, and not sampled: a path has about {jumps:.2g} jumps.",
            )
    return DirectPlan(
        sampler,
        ZERO_VARIANCE,
        reason,
        states_enumerated=chain.states,
        known=Knowledge(log_value),
        extra_steps=int(problem.random_start),
        problem=problem,
    )


def series_plan(model: Chain | Rules, reach: Reach, choice: Choice) -> DirectPlan:
    form = zva_options(choice.options)[0]
    if reach.time is None or reach.weak:
        raise InputError(f"form={form} is for reaching a target within a time, in a CTMC.")
    problem = _problem(model, reach, choice)
    if problem.certain is not None:
        return DirectPlan(None, ZVA, certain=problem.certain, states_enumerated=problem.chain.states)
    sampler, reason = series_of(model, reach, problem, choice)
    try:
        known = Knowledge(float(log_timed(problem, np.array([reach.time]), Budget(SIDE_WORK, choice.deadline))[0, 0]))
    except LimitError:
        known = Knowledge()
    return DirectPlan(
        sampler,
        ZVA,
        reason,
        states_enumerated=problem.chain.states,
        known=known,
        extra_steps=int(problem.random_start),
        problem=problem,
        better="form=exponential, which allows for fast repairs",
    )


def _problem(model: Chain | Rules, reach: Reach, choice: Choice) -> Problem:
    return reduce_chain(listed(model, reach, choice.max_states, Budget(ENUMERATION_WORK, choice.deadline)), reach)


def series_of(model: Chain | Rules, reach: Reach, problem: Problem, choice: Choice) -> tuple[PowerSeries, str]:
    """The sampler, and where its orders came from."""
    form, rarity = zva_options(choice.options)
    constants = list(origin_of(model).constants) if origin_of(model).reload else []
    if rarity is not None and rarity not in constants:
        raise unknown("rarity constant", str(rarity), constants)
    name = rarity or _USUAL_RARITY

    def build(eps: float) -> Bound:
        other = _problem(origin_of(model).reload(const={**origin_of(model).constants, name: eps}), reach, choice)
        assert other.timing is not None
        return other, other.probability * other.timing.rate[other.row]

    orders, reason = orders_by_size(problem), "The orders come from the sizes of the rates."
    try:
        if name in constants:
            _, built, _, rates = Family(build, name).leading_terms()
            if not np.array_equal(built[0][0].successor, problem.successor):
                raise InputError(f"The model's transitions come and go with {name}, so they have no orders in it.")
            orders, reason = rates.order, f"The orders are those of the rates in {name}."
    except InputError:
        if rarity is not None:
            raise
    return power_series(problem, orders, form == ONE_TERM, Budget(ENUMERATION_WORK, choice.deadline)), reason
