"""The listed states of a model."""

from jaxrare.formats.load import Constants, Model, load
from jaxrare.formats.questions import Question, question_of
from jaxrare.models.chains.chain import Chain
from jaxrare.models.rules.listing import DEFAULT_MAX_STATES, ENUMERATION_WORK, listed
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import event_of
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError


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
