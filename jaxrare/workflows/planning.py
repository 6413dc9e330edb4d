"""From a chain, a question and a choice of method to a plan."""

from dataclasses import replace
from typing import Any

from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.chains.problem import layers_of
from jaxrare.models.rules.listing import ENUMERATION_WORK, listed
from jaxrare.models.rules.rules import Rules, is_bounded
from jaxrare.models.totals import Total, event_of
from jaxrare.proposals.biasing import BIASING, biasing_of
from jaxrare.proposals.binding import ZERO_VARIANCE, as_proposal, bind
from jaxrare.proposals.parameters import kind_of
from jaxrare.proposals.proposal import Proposal
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.workflows.candidates import first_candidate
from jaxrare.workflows.learned_plans import MULTIPLIERS, VALUE_FUNCTION, learned_plan
from jaxrare.workflows.methods import (
    AUTO,
    CE,
    EXPONENTIAL,
    GIVEN,
    SPLITTING,
    VALUE,
    VM,
    ZVA,
    Choice,
    check_method,
    splitting_guide,
    zva_options,
)
from jaxrare.workflows.plans import SIDE_WORK, Plan
from jaxrare.workflows.rule_plans import rule_plan, splitting_plan, zva_plan
from jaxrare.workflows.table_plans import table_plan
from jaxrare.workflows.timed_plans import series_plan

_NEED_TABLE = (CE, VM, "swap", ZERO_VARIANCE)


def scheme_of(model: Chain | Rules, choice: Choice) -> tuple[Choice, Any]:
    """The choice with its method settled, and the proposal to sample or to start from."""
    method = choice.method
    check_method(method, choice.options, choice.proposal is not None)
    if choice.proposal is not None:
        return replace(choice, method=GIVEN if method == AUTO else method), as_proposal(choice.proposal)
    if method in BIASING:
        return choice, biasing_of(model, method, choice.options)
    if method == SPLITTING:
        return choice, "crude"
    return choice, "uniform" if method in (AUTO, CE, VM, ZVA, ZERO_VARIANCE) else method


def listed_if_cheap(model: Chain | Rules, reach: Reach | None, choice: Choice, scheme: Any) -> Chain | str:
    """The model's states, or why they are not listed. That is an error if the method needs them."""
    if isinstance(model, Chain):
        return model
    needed = choice.method in _NEED_TABLE or isinstance(scheme, Proposal | Chain)
    # A model that is unbounded is most likely endless.
    work = ENUMERATION_WORK if needed else SIDE_WORK if is_bounded(model) else SIDE_WORK / 10
    try:
        chain = listed(model, reach, choice.max_states, Budget(work, choice.deadline))
        layers = 1 if reach is None else layers_of(reach)
        Budget(work).spend(500 * (layers - 1) * chain.matrix.nnz, "A table for every step")
    except LimitError as error:
        if needed:
            raise LimitError(_needs_table(error, choice)) from None
        return str(error)
    return chain


def _needs_table(error: LimitError, choice: Choice) -> str:
    return f"{error} The method {choice.method!r} needs a table of the states; 'bfb', 'sfb' and 'zva' do not."


def _learned(model: Chain | Rules, question: Reach | Total, choice: Choice, kind: str) -> Plan:
    if not (isinstance(model, Rules) and isinstance(question, Reach)):
        raise InputError("A value function or multipliers are learned for a probability of a rule-based model.")
    learner = VALUE if kind == VALUE_FUNCTION else CE
    if choice.method not in (AUTO, learner):
        raise InputError(
            f"The method {choice.method!r} cannot use this proposal. Leave it out, or learn onward with {learner!r}."
        )
    kind = VALUE_FUNCTION if learner == VALUE else MULTIPLIERS
    return learned_plan(model, question, replace(choice, method=GIVEN) if choice.method == AUTO else choice, kind)


def make_plan(model: Chain | Rules, question: Reach | Total, choice: Choice) -> Plan:
    if choice.method == SPLITTING and (splitting_guide(choice.options) or kind_of(choice.proposal) == VALUE_FUNCTION):
        options = {name: value for name, value in (choice.options or {}).items() if name != "importance"}
        method = VALUE if choice.proposal is None else AUTO
        guide = _learned(model, question, replace(choice, method=method, options=options), VALUE_FUNCTION)
        return replace(splitting_plan(model, question), guide=guide)  # type: ignore[arg-type]
    per_command = choice.method == CE and (choice.options or {}).get("per") == "command"
    if kind := VALUE_FUNCTION if choice.method == VALUE else MULTIPLIERS if per_command else kind_of(choice.proposal):
        return _learned(model, question, choice, kind)
    (choice, scheme), reach = scheme_of(model, choice), event_of(question)
    if choice.method == SPLITTING and isinstance(question, Total):
        raise InputError("Splitting is for a probability, not for a sum.")
    if choice.method == ZVA:
        if zva_options(choice.options)[0] != EXPONENTIAL:
            return series_plan(model, reach, choice)
        if choice.options and reach.time is None:
            raise InputError("The option form is for a question with a time bound.")
        if isinstance(model, Rules) and isinstance(question, Reach):
            return zva_plan(model, reach, choice.max_states, Budget(4 * SIDE_WORK, choice.deadline))
        # On a listed chain every path is a dominant one, and a sum has no dominant paths.
        choice = replace(choice, method=ZERO_VARIANCE, options=None)
    try:
        found = listed_if_cheap(model, reach, choice, scheme)
    except LimitError as error:
        if (
            choice.method != CE
            or choice.proposal is not None
            or (choice.options or {}).keys() - {"iterations", "paths"}
        ):
            raise
        plan = _learned(model, question, choice, MULTIPLIERS)
        return replace(plan, reason=f"{str(error).partition(' The method')[0]} Each command gets a multiplier instead.")
    if isinstance(found, Chain):
        try:
            return table_plan(
                *bind(found, question, scheme), choice, may_learn=isinstance(model, Chain) or reach.time is None
            )
        except LimitError as error:
            if isinstance(model, Chain) or choice.method in _NEED_TABLE or isinstance(scheme, Proposal | Chain):
                raise
            found = str(error)
    assert isinstance(model, Rules)
    return plan_from_rules(model, question, choice, scheme, found)


def plan_from_rules(rules: Rules, question: Reach | Total, choice: Choice, scheme: Any, obstacle: str) -> Any:
    """`obstacle` says why there is no table."""
    if choice.method == SPLITTING and isinstance(question, Reach):
        return splitting_plan(rules, question)
    if choice.method != AUTO:
        return rule_plan(rules, question, choice.method, scheme, None)
    if isinstance(question, Total):
        return rule_plan(rules, question, "crude", "crude", f"{obstacle} The model is sampled as it is.")
    try:
        return zva_plan(rules, question, choice.max_states, Budget(SIDE_WORK, choice.deadline), obstacle)
    except LimitError:
        return first_candidate(rules, question, choice, obstacle)
