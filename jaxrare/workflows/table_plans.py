"""Plans for a problem whose states are listed."""

import numpy as np

from jaxrare.models.chains.chain import rules_of
from jaxrare.models.chains.problem import Problem
from jaxrare.proposals.binding import ZERO_VARIANCE, named_entries
from jaxrare.proposals.importance import table_importance
from jaxrare.proposals.summing import collecting
from jaxrare.proposals.tables.table_sampler import host_sampler
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError
from jaxrare.solvers.moments import log_probabilities
from jaxrare.solvers.totals import log_totals
from jaxrare.solvers.uniformisation import log_timed
from jaxrare.trust.verdict import Knowledge
from jaxrare.workflows.methods import AUTO, CE, SPLITTING, VM, Choice, ce_options
from jaxrare.workflows.plans import SIDE_WORK, SOLVED, DirectPlan, Plan, SplittingPlan, TablePlan
from jaxrare.workflows.timed_plans import time_table_plan


def table_plan(problem: Problem, entries: np.ndarray, choice: Choice, may_learn: bool = True) -> Plan:
    """If `auto` cannot solve the problem and not `may_learn`, that is an error."""
    method, chain, log_values, reason = choice.method, problem.chain, None, None
    ideal = method in (AUTO, ZERO_VARIANCE)
    try:
        if chain.states > choice.max_states:
            raise LimitError(f"The model has {chain.states:,} states, more than {choice.max_states:,} (--max-states).")
        budget = Budget(deadline=choice.deadline) if method == ZERO_VARIANCE else Budget(SIDE_WORK, choice.deadline)
        if problem.timing is not None and ideal and problem.certain is None:
            return time_table_plan(problem, choice)
        if problem.rows and choice.solving:
            log_values = _solved(problem, budget)
        if method == AUTO:
            method, reason = ZERO_VARIANCE, SOLVED
    except LimitError as error:
        if method == ZERO_VARIANCE or (method == AUTO and not may_learn):
            raise
        if method == AUTO and problem.reward is not None and problem.useful.all():
            method, reason, entries = "crude", f"{error} The chain is sampled as it is.", problem.probability
        elif method == AUTO:
            method, reason = CE, f"{error} A proposal is learned instead."
    states = chain.states if log_values is not None or rules_of(chain) is not None else 0
    if method == ZERO_VARIANCE and problem.reward is not None and log_values is not None:
        return DirectPlan(
            host_sampler(*collecting(problem, log_values)),
            method,
            reason,
            certain=problem.certain,
            log_weight_bound=float(log_values[0]),
            states_enumerated=states,
            known=Knowledge(float(log_values[0]), 0.0),
            is_probability=False,
        )
    if method == SPLITTING and problem.certain is None:
        known = Knowledge(None if log_values is None else float(log_values[0]))
        sampler, importance = host_sampler(problem, problem.probability), table_importance(problem)
        return SplittingPlan(
            sampler, method, states_enumerated=states, known=known, problem=problem, importance=importance
        )
    if method == ZERO_VARIANCE and problem.is_plain:
        entries = named_entries(problem, method, log_values)
    learning = ce_options(choice.options, method) if method in (CE, VM) else None
    return TablePlan(problem, method, reason, entries, learning, log_values, states)


def _solved(problem: Problem, budget: Budget) -> np.ndarray:
    if problem.timing is not None:
        return log_timed(problem, np.array([problem.timing.horizon]), budget)[0]
    return (log_probabilities if problem.reward is None else log_totals)(problem, budget)
