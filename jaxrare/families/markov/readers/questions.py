"""From a user's question to one about a particular model."""

from dataclasses import replace

from jaxrare.families.markov.models.chain import MOST_STEPS, Chain, Reach
from jaxrare.families.markov.models.origin import (
    listing_of,
    origin_of,
    rules_of,
    several_starts,
    start_count,
    structure_of,
)
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.events import with_conditions
from jaxrare.families.markov.questions.measures import Earning, Later, LongRunReward, Measure, Query, asking
from jaxrare.families.markov.questions.totals import LongRun, Total, as_reward, event_of
from jaxrare.families.markov.readers.properties.meaning import read_property
from jaxrare.runtime.errors import InputError, whole_number

Question = Reach | Total | LongRun | Earning | str | None
_FOR_CHAINS = "This is for Markov chains. For other models, see `estimate`, `study` and `robustness`."
NO_SINGLE_SAMPLE = "A long-run share is a ratio of two samples; only `estimate`, `study` and `exact` answer it."


def markov_chain(model: object, otherwise: str = _FOR_CHAINS) -> Chain | Rules:
    if not isinstance(model, Chain | Rules):
        raise InputError(otherwise)
    return model


def query_of(model: object, question: object) -> Query:
    """With expressions in place of the labels of `Rules`."""
    model = markov_chain(model)
    if question is None and not ((names := origin_of(model).names) and names.properties):
        question = model.question
    if isinstance(question, str | None):
        question = read_property(question, model)
    elif isinstance(question, Measure):
        if start_count(model) > 1:
            raise InputError(f"{several_starts(model)}.")
        question = asking(question)
    if not isinstance(question, Query):
        kinds = "a Reach, a Total, a LongRun, a RewardAt, a RewardUpTo or a LongRunReward"
        raise InputError(f"A question is a property, {kinds}, not a {type(question).__name__}.")
    parts = {name: part._replace(measure=_fitted(model, part.measure)) for name, part in question.parts.items()}
    return _with_models_warnings(replace(question, parts=parts), model)


def _with_models_warnings(query: Query, model: Chain | Rules) -> Query:
    doubt = (structure := structure_of(model)) and structure.doubt
    warnings = [*query.warnings, *origin_of(model).warnings, *([doubt] if doubt else [])]
    return replace(query, warnings=list(dict.fromkeys(warnings)), is_ambiguous=bool(doubt))


def _fitted(model: Chain | Rules, asked: Measure) -> Measure:
    if isinstance(asked, Reach) and asked.time is not None and model.type != "ctmc":
        raise InputError("A time bound needs a CTMC. In a DTMC, bound the steps.")
    if isinstance(asked, Earning) and not isinstance(asked, LongRunReward) and model.type == "dtmc":
        whole_number("In a DTMC, the time", asked.time or 0, 0, MOST_STEPS)
    return asked if listing_of(model) or isinstance(asked, Later) else _with_expressions(rules_of(model), asked)


def _with_expressions(model: Rules, asked: Reach | Total | LongRun | Earning) -> Measure:
    if isinstance(asked, Earning):
        reward = as_reward(model, asked.reward)
        with_conditions(model, Reach(reward > 0))
        return replace(asked, reward=reward)
    if isinstance(asked, LongRun):
        return LongRun(with_conditions(model, Reach(asked.states)).target)
    if isinstance(asked, Total):
        until = with_conditions(model, event_of(asked)).target
        return Total(asked.reward, steps=asked.steps, until=until, over=asked.over, average=asked.average)
    return _once_drawn(model, with_conditions(model, asked))


def _once_drawn(model: Rules, reach: Reach) -> Reach:
    """A path first draws a tree's events with a chance. Its question must not end it while only some are drawn.

    That is harmless if the question only waits for one element to fail.
    """
    if (passing := origin_of(model).passing) is None:
        return reach
    ends = [each for each in (reach.target, reach.avoid) if not (each.is_constant and not each.value)]
    if len(ends) == 1 and (structure := structure_of(model)) and structure.is_failure(ends[0]):
        return reach
    return replace(reach, target=reach.target & ~passing, avoid=reach.avoid & ~passing)


def any_question(model: object, question: object) -> Reach | Total | LongRun:
    """One that every use of a model takes."""
    asked = query_of(model, question).single
    if start_count(markov_chain(model)) > 1:
        raise InputError(f"{several_starts(markov_chain(model))}.")
    if not isinstance(asked, Reach | Total | LongRun):
        raise InputError(
            "Only `estimate` and `exact` answer arithmetic over results, a time interval that starts after 0, and "
            "rewards at a time, up to a time or in the long run; and they give no moments or sensitivities of those."
        )
    return asked


def question_of(model: object, question: object) -> Reach | Total:
    """One that a single sample of paths answers."""
    if isinstance(asked := any_question(model, question), LongRun):
        raise InputError(NO_SINGLE_SAMPLE)
    return asked
