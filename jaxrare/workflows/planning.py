"""From a chain, a question and a choice of method to a plan."""

from dataclasses import replace
from typing import Any

from jaxrare._budget import Budget
from jaxrare._errors import InputError, LimitError
from jaxrare.models.chain import Chain, Reach
from jaxrare.models.problem import layers_of
from jaxrare.models.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.proposals.biasing import BFB, BIASING, biasing_of
from jaxrare.proposals.binding import ZERO_VARIANCE, as_proposal, bind, event_of
from jaxrare.proposals.proposal import Proposal
from jaxrare.workflows.enumeration import ENUMERATION_WORK, listed
from jaxrare.workflows.methods import AUTO, CE, EXPONENTIAL, GIVEN, ZVA, Choice, check_method, zva_options
from jaxrare.workflows.plans import SIDE_WORK, Plan
from jaxrare.workflows.rule_plans import rule_plan, zva_plan
from jaxrare.workflows.table_plans import table_plan
from jaxrare.workflows.timed_plans import series_plan

_NEED_TABLE = (CE, "swap", ZERO_VARIANCE)


def scheme_of(model: Chain | Rules, choice: Choice) -> tuple[Choice, Any]:
    """The choice with its method settled, and the proposal to sample or to start from."""
    method = choice.method
    check_method(method, choice.options, choice.proposal is not None)
    if choice.proposal is not None:
        return replace(choice, method=GIVEN if method == AUTO else method), as_proposal(choice.proposal)
    if method in BIASING:
        return choice, biasing_of(model, method, choice.options)
    return choice, "uniform" if method in (AUTO, CE, ZVA, ZERO_VARIANCE) else method


def listed_if_cheap(model: Chain | Rules, reach: Reach | None, choice: Choice, scheme: Any) -> Chain | str:
    """The model's states, or why they are not listed. That is an error if the method needs them."""
    if isinstance(model, Chain):
        return model
    needed = choice.method in _NEED_TABLE or isinstance(scheme, Proposal | Chain)
    # A model that is unbounded is most likely endless.
    work = ENUMERATION_WORK if needed else SIDE_WORK if model._bounded else SIDE_WORK / 10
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


def make_plan(model: Chain | Rules, question: Reach | Total, choice: Choice) -> Plan:
    (choice, scheme), reach = scheme_of(model, choice), event_of(question)
    if choice.method == ZVA:
        if zva_options(choice.options)[0] != EXPONENTIAL:
            return series_plan(model, reach, choice)
        if choice.options and reach.time is None:
            raise InputError("The option form is for a question with a time bound.")
        if isinstance(model, Rules) and isinstance(question, Reach):
            return zva_plan(model, reach, choice.max_states, Budget(4 * SIDE_WORK, choice.deadline))
        # On a listed chain every path is a dominant one, and a sum has no dominant paths.
        choice = replace(choice, method=ZERO_VARIANCE, options=None)
    found = listed_if_cheap(model, reach, choice, scheme)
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
    if choice.method != AUTO:
        return rule_plan(rules, question, choice.method, scheme, None)
    if isinstance(question, Total):
        return rule_plan(rules, question, "crude", "crude", f"{obstacle} The model is sampled as it is.")
    try:
        return zva_plan(rules, question, choice.max_states, Budget(SIDE_WORK, choice.deadline), obstacle)
    except LimitError:
        return rule_plan(rules, question, BFB, biasing_of(rules, BFB, None), f"{obstacle} Failure biasing lists none.")
