"""From a user's question to one about a particular model."""

from jaxrare.formats.properties import read_property
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.family import Family
from jaxrare.models.long_run import LongRun
from jaxrare.models.network import Network, ready_network
from jaxrare.models.origin import origin_of
from jaxrare.models.rules.events import with_conditions
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total, event_of
from jaxrare.runtime.errors import InputError

Question = Reach | Total | LongRun | str | None
NO_SINGLE_SAMPLE = "A long-run share is a ratio of two samples; only `estimate`, `study` and `exact` answer it."


def markov_chain(model: object) -> Chain | Rules:
    if not isinstance(model, Chain | Rules):
        raise InputError("This is for Markov chains. For other models, see `estimate`, `study` and `robustness`.")
    return model


def any_question(model: object, question: object) -> Reach | Total | LongRun:
    """With expressions in place of the labels of `Rules`."""
    model = markov_chain(model)
    if question is None and not ((names := origin_of(model).names) and names.properties):
        question = model.question
    if not isinstance(question, Question):
        raise InputError(f"A question is a property, a Reach, a Total or a LongRun, not a {type(question).__name__}.")
    asked = read_property(question, model) if isinstance(question, str | None) else question
    if isinstance(asked, Reach) and asked.time is not None and model.type != "ctmc":
        raise InputError("A time bound needs a CTMC. In a DTMC, bound the steps.")
    if isinstance(model, Chain):
        return asked
    if isinstance(asked, LongRun):
        return LongRun(with_conditions(model, Reach(asked.states)).target)
    if isinstance(asked, Total):
        until = with_conditions(model, event_of(asked)).target
        return Total(asked.reward, steps=asked.steps, until=until, over=asked.over, average=asked.average)
    return with_conditions(model, asked)


def question_of(model: object, question: object) -> Reach | Total:
    """One that a single sample of paths answers."""
    if isinstance(asked := any_question(model, question), LongRun):
        raise InputError(NO_SINGLE_SAMPLE)
    return asked


def with_own_question(model: Family, question: object) -> Family:
    """Only a network takes one: its terminals."""
    if isinstance(model, Network):
        return ready_network(model, question)
    if question is not None:
        raise InputError(f"This model holds its own question, {model.question}, and takes no other.")
    return model
