"""The methods and their options, and the plan that each makes for a model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrare._budget import Budget
from jaxrare._errors import InputError, LimitError, shown, unknown, whole_number
from jaxrare.analysis.verdict import Knowledge
from jaxrare.learning.driver import CEOptions
from jaxrare.models.chain import Chain, Reach
from jaxrare.models.events import with_conditions
from jaxrare.models.problem import layers_of, outcome_at
from jaxrare.models.program import evaluate
from jaxrare.models.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.numerics.logs import scientific
from jaxrare.proposals.biasing import BFB, BIASING, biasing_of
from jaxrare.proposals.binding import NAMES, ZERO_VARIANCE, as_proposal, bind, event_of, named_entries
from jaxrare.proposals.dominant import explore_dominant
from jaxrare.proposals.proposal import Proposal
from jaxrare.proposals.rule_sampler import rule_sampler
from jaxrare.proposals.summing import Summing, collecting, rule_reward
from jaxrare.proposals.table_sampler import host_sampler
from jaxrare.solvers.moments import log_probabilities
from jaxrare.solvers.totals import log_totals
from jaxrare.workflows.enumeration import ENUMERATION_WORK, listed
from jaxrare.workflows.plans import SIDE_WORK, DirectPlan, Plan, TablePlan

Options = Mapping[str, Any] | None

AUTO, CE, ZVA, GIVEN = "auto", "ce", "zva", "proposal"
METHODS = (AUTO, CE, *NAMES, *BIASING, ZVA)
_NEED_TABLE = (CE, "swap", ZERO_VARIANCE)
# `auto` keeps zva while its relative variance is proven to be under this.
_LOOSEST_ZVA = 1000


def ce_options(options: Options) -> CEOptions:
    options, names = dict(options or {}), ("iterations", "paths", "safeguard")
    for name in sorted(options.keys() - set(names)):
        raise unknown("option of the method 'ce'", name, names)
    safeguard = options.pop("safeguard", True)
    if safeguard not in (True, False, "on", "off"):
        raise InputError(f"The option safeguard is on or off, not {shown(safeguard)}.")
    counts = {name: whole_number(f"The option {name}", value, 1, 10**15) for name, value in options.items()}
    return CEOptions(counts.get("iterations"), counts.get("paths"), safeguard in (True, "on"))


def check_method(method: str, options: Options, has_proposal: bool) -> None:
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    if method == CE:
        ce_options(options)
    elif options and method not in BIASING:
        raise InputError(f"The method {method!r} has no option {shown(next(iter(options)))}.")
    if has_proposal and method not in (AUTO, CE):
        raise InputError(f"The method {method!r} cannot use a proposal. Leave it out, or learn onward with 'ce'.")


def make_plan(
    model: Chain | Rules,
    question: Reach | Total,
    method: str,
    options: Options,
    proposal: Any,
    max_states: int,
    deadline: float,
) -> Plan:
    check_method(method, options, proposal is not None)
    max_states, reach = whole_number("max_states", max_states, 0), event_of(question)
    if proposal is not None:
        scheme: Any = as_proposal(proposal)
        method = GIVEN if method == AUTO else method
    elif method in BIASING:
        scheme = biasing_of(model, method, options)
    else:
        scheme = "uniform" if method in (AUTO, CE, ZVA, ZERO_VARIANCE) else method
    # On a listed chain every path is a dominant one, and a sum has no dominant paths.
    if method == ZVA and (isinstance(model, Chain) or isinstance(question, Total)):
        method = ZERO_VARIANCE
    if isinstance(model, Chain):
        return _table_plan(model, question, method, options, scheme, max_states, deadline)
    if method == ZVA:
        return _zva_plan(model, reach, max_states, Budget(4 * SIDE_WORK, deadline))
    needs_table = method in _NEED_TABLE or isinstance(scheme, Proposal | Chain)
    try:
        work = ENUMERATION_WORK if needs_table else SIDE_WORK
        chain = listed(model, reach, max_states, Budget(work, deadline))
        Budget(work).spend(500 * (layers_of(reach) - 1) * chain.matrix.nnz, "A table for every step")
        return _table_plan(chain, question, method, options, scheme, max_states, deadline)
    except LimitError as error:
        if needs_table:
            raise LimitError(
                f"{error} The method {method!r} needs a table of the states; 'bfb', 'sfb' and 'zva' do not."
            ) from None
        obstacle = str(error)
    if method != AUTO:
        return _rule_plan(model, question, method, scheme, None)
    if isinstance(question, Total):
        return _rule_plan(model, question, "crude", "crude", f"{obstacle} The model is sampled as it is.")
    try:
        return _zva_plan(model, reach, max_states, Budget(SIDE_WORK, deadline), obstacle)
    except LimitError:
        return _rule_plan(model, reach, BFB, biasing_of(model, BFB, None), f"{obstacle} Failure biasing lists none.")


def _table_plan(
    chain: Chain, question: Reach | Total, method: str, options: Options, scheme: Any, max_states: int, deadline: float
) -> Plan:
    problem, entries = bind(chain, question, scheme)
    log_values, reason, summed = None, None, problem.reward is not None
    try:
        listed(chain, None, max_states, Budget())
        if problem.rows:
            budget = Budget(deadline=deadline) if method == ZERO_VARIANCE else Budget(SIDE_WORK, deadline)
            log_values = (log_totals if summed else log_probabilities)(problem, budget)
        if method == AUTO:
            method, reason = ZERO_VARIANCE, "The chain is small enough to solve outright; the paths check the solution."
    except LimitError as error:
        if method == ZERO_VARIANCE:
            raise
        if method == AUTO and summed:
            method, reason, entries = "crude", f"{error} The chain is sampled as it is.", problem.probability
        elif method == AUTO:
            method, reason = CE, f"{error} A proposal is learned instead."
    states = chain.states if log_values is not None or chain._rules is not None else 0
    if method == ZERO_VARIANCE and summed and log_values is not None:
        collected, entries = collecting(problem, log_values)
        return DirectPlan(
            host_sampler(collected, entries),
            method,
            reason,
            certain=problem.certain,
            log_weight_bound=float(log_values[0]),
            states_enumerated=states,
            known=Knowledge(float(log_values[0]), 0.0),
            is_probability=False,
        )
    if method == ZERO_VARIANCE:
        entries = named_entries(problem, method, log_values)
    learning = ce_options(options) if method == CE else None
    return TablePlan(problem, method, reason, entries, learning, log_values, states)


def _decided_at_start(rules: Rules, reach: Reach) -> float | None:
    reach = with_conditions(rules, reach)
    start = {name: np.array([variable.initial]) for name, variable in rules._variables.items()}
    hit, stop = outcome_at(reach, 0, *(evaluate(condition, start, 1) for condition in (reach.target, reach.avoid)))
    return 1.0 if hit[0] else 0.0 if stop[0] else None


def _rule_plan(rules: Rules, question: Reach | Total, method: str, scheme: Any, reason: str | None) -> DirectPlan:
    reach = event_of(question)
    sampler, certain = rule_sampler(rules, with_conditions(rules, reach), scheme), _decided_at_start(rules, reach)
    if isinstance(question, Reach):
        return DirectPlan(sampler, method, reason, rules, certain, 0.0 if method == "crude" else math.inf, strays=True)
    return DirectPlan(
        Summing(sampler, rule_reward(rules, question)),
        method,
        reason,
        rules,
        None if certain is None else 0.0,
        strays=True,
        is_probability=False,
        fault="a reward is negative or infinite, or the path can never reach the states that end the sum",
    )


def _zva_plan(rules: Rules, reach: Reach, max_states: int, budget: Budget, obstacle: str | None = None) -> DirectPlan:
    """With an `obstacle` to listing, this is `auto`'s choice, and is dropped if it promises little."""
    if (certain := _decided_at_start(rules, reach)) is not None:
        return DirectPlan(None, ZVA, certain=certain)
    if max_states == 0:
        raise LimitError("The method 'zva' lists the states of the dominant paths, but --max-states is 0.")
    found = explore_dominant(rules, reach, max_states, budget)
    if found.sampler is None:
        return DirectPlan(None, ZVA, certain=0.0, states_enumerated=found.states)
    if obstacle and found.log_bound - found.log_hit > math.log(_LOOSEST_ZVA):
        raise LimitError("The dominant paths bound the probability too loosely.")
    reason = (
        f"{obstacle + ' ' if obstacle else ''}The {found.states:,} states explored put the probability between "
        f"{scientific(found.log_hit)} and {scientific(found.log_bound)}."
    )
    return DirectPlan(found.sampler, ZVA, reason, rules, None, found.log_bound, found.states)
