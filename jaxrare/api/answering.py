"""What `estimate` does: it solves where it can, and imports JAX to sample only where it cannot."""

import math
import time
from dataclasses import replace
from functools import cache
from typing import Any

from jaxrare.api.estimate_result import Estimate
from jaxrare.api.tree_causes import explained, explanation
from jaxrare.api.unsampled import solved_estimate
from jaxrare.api.wishes import Wishes
from jaxrare.formats.load import Constants, load
from jaxrare.formats.questions import query_of, with_own_question
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.family import Family
from jaxrare.models.questions.query import Query
from jaxrare.models.rules.rules import Rules
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.peers import now, peers, together
from jaxrare.runtime.progress import Show, progress_bar, quiet
from jaxrare.runtime.startup import prepare_jax
from jaxrare.solvers.answers import BEFORE_SAMPLING, Solver

# The share of a time limit that may go to solving, and to a fault tree's causes if a sample is to follow.
_SOLVING_TIME, _EXPLAINING_TIME = 0.5, 0.25


def estimated(model: Any, question: object, const: Constants, wishes: Wishes, progress: bool) -> Estimate:
    wishes.check()
    with progress_bar(progress and peers().rank == 0, first="planning") as show:
        if hasattr(model, "start") and hasattr(model, "step"):
            if question is not None or const or not wishes.is_left_to_auto:
                raise InputError(
                    "A sampler holds its own question and proposal: give no question, constants or method."
                )
            return _sampled().of_sampler(model, wishes, show)
        loaded = load(model, const=const)
        if isinstance(loaded, Family):
            return _sampled().of_model(with_own_question(loaded, question), None, wishes, show)
        query, solver = query_of(loaded, question), solver_for(wishes)
        solved = by_solving(loaded, query, solver, wishes)
        # Before sampling, which may use all the time that is left.
        causes = explanation(loaded, query, solver.max_states, _deadline(wishes, 0.8 if solved else _EXPLAINING_TIME))
        return explained(solved or by_sampling(loaded, query, solver, wishes, show, question), causes)


def solver_for(wishes: Wishes) -> Solver:
    return Solver(int(wishes.max_states), BEFORE_SAMPLING, solving_deadline(wishes))


def solving_deadline(wishes: Wishes) -> float:
    return _deadline(wishes, _SOLVING_TIME)


def _deadline(wishes: Wishes, share: float) -> float:
    return now() + share * (wishes.seconds_left or math.inf)


def by_solving(model: Chain | Rules, query: Query, solver: Solver, wishes: Wishes) -> Estimate | None:
    """None if a sample is wanted, or needed."""
    if query.parts and not wishes.needs_no_sample:
        return None
    started = time.monotonic()
    try:
        solved = solver.answer(model, query)
    except LimitError:
        return None
    result = solved_estimate(solved, query, wishes, time.monotonic() - started)
    if query.single is None or result.infinite:
        return result

    @cache
    @together(sharing=False)
    def draw() -> Estimate:
        again = replace(wishes, since=time.monotonic())
        return _sampled().of_model(model, query.single, again, quiet)

    return replace(result, _draw=draw, _has_proposal=isinstance(query.single, Reach) and query.single.time is None)


def by_sampling(
    model: Chain | Rules, query: Query, solver: Solver, wishes: Wishes, show: Show, question: object
) -> Estimate:
    """`question` is the user's own."""
    prepare_jax()
    from jaxrare.api.combined import sampled_query

    return sampled_query(model, query, solver, wishes, show, question)


def _sampled() -> Any:
    prepare_jax()
    from jaxrare.api import sampled

    return sampled
