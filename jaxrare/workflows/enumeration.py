"""From any model to one whose states are listed."""

import math

from jaxrare._budget import Budget
from jaxrare._errors import InputError, LimitError, whole_number
from jaxrare.models.chain import Chain, Reach
from jaxrare.models.events import with_conditions
from jaxrare.models.exploration import enumerate_chain
from jaxrare.models.rules import Rules
from jaxrare.proposals.binding import Question, event_of, question_of
from jaxrare.workflows.load import Constants, Model, load

DEFAULT_MAX_STATES = 2_000_000
# About half a minute's work.
ENUMERATION_WORK = 2.5e10


def enumerate_states(
    model: Model, question: Question = None, *, const: Constants = None, max_states: int = DEFAULT_MAX_STATES
) -> Chain:
    """List a model's states, in the order of their variables' values. A CTMC gives its jump chain.

    If the whole model has more than `max_states` states, a `question` allows the part that it needs, cut off
    by absorbing states. This is the chain that `exact` solves and that a proposal's matrix refers to.
    """
    loaded = load(model, const=const)
    if not isinstance(loaded, Chain | Rules):
        raise InputError("Only a Markov chain has states to list.")
    return listed(
        loaded,
        None if question is None else event_of(question_of(loaded, question)),
        max_states,
        Budget(ENUMERATION_WORK),
    )


def listed(model: Chain | Rules, reach: Reach | None, max_states: int, budget: Budget) -> Chain:
    max_states = whole_number("max_states", max_states, 0)
    if isinstance(model, Chain):
        if model.states > max_states:
            raise LimitError(f"The model has {model.states:,} states, more than {max_states:,} (--max-states).")
        return model
    reach = reach and with_conditions(model, reach)
    first, last = (0, None) if reach is None else reach._window
    ends = None if reach is None or first > 1 else reach.target | reach.avoid
    return enumerate_chain(model, ends, math.inf if last is None else last, max_states, budget)
