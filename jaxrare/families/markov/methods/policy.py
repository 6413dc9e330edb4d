"""The order in which `auto` tries the methods for a Markov chain that it cannot solve."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from jaxrare.families.family import methods_for
from jaxrare.families.markov.analysis.distance import alternatives_of
from jaxrare.families.markov.analysis.lookahead import MOST_DISJUNCTS, why_not_steered
from jaxrare.families.markov.analysis.walkers import Walkers, crude_trial, drifts
from jaxrare.families.markov.methods.fixed import BalancedBiasing, Crude, crude_candidate
from jaxrare.families.markov.methods.least_squares import LeastSquares
from jaxrare.families.markov.methods.planner import FunctionalJob, steered_question
from jaxrare.families.markov.methods.projection import Projection, why_not_entered
from jaxrare.families.markov.methods.splitting import Splitting
from jaxrare.families.markov.methods.zero_variance import Approximation
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.origin import rules_of, structure_of
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import HOPEFUL, MISSED, Plan, Trial
from jaxrare.methods.planner import Job
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.errors import LimitError
from jaxrare.trust.request import Request
from jaxrare.trust.verdict import ExactReference

# Each disjunct is learned on its own, so least squares comes early only if they are few.
_FEW_DISJUNCTS = 4
_FEWEST_HITS = 10
# The work that is allowed for a method's compiling, learning and pilot, and for compiling the search.
_PILOT_WORK, _SEARCH_COMPILING = 12e9, 6e9


def for_probability(job: Job[Rules, Reach], request: Request) -> Iterator[Plan]:
    rules, reach = steered_question(AUTO, job)
    is_normal, is_steerable = request.choice.is_normal, why_not_steered(rules, reach) is None

    if request.is_plain and (structure := structure_of(rules)) and (method := structure.best_method(reach)):
        yield from _if_possible(methods_for(rules).planner(method).plan, job)
    if is_normal:
        yield crude_candidate(rules, job.question)

    is_drifting = is_normal and is_steerable and _drifts(rules, reach, job.key_data)
    if is_drifting:
        yield from _if_possible(LeastSquares().plan, job)
    if request.is_plain and is_steerable:
        yield from _if_possible(Projection().plan, job)
    yield from _if_possible(Approximation().tentative_plan, job)
    if is_normal and is_steerable and not is_drifting:
        yield from _if_possible(LeastSquares().plan, job)

    # Where projection can serve, these would do no better.
    if not (request.is_plain and is_steerable):
        if is_normal and request.choice.weight_bound is None:
            yield Splitting().on_rules(job, "")
        yield BalancedBiasing().on_rules(job, "")


def for_functional(job: FunctionalJob, known: ExactReference, request: Request) -> Iterator[Plan]:
    """Crude sampling is left out if projection can serve, and plain paths do not come near a state that pays."""
    if not request.is_plain or why_not_entered(job.model, job.question):
        yield Crude().on_functional(job, known)
        return
    rules, entering = rules_of(job.model), job.question.entering(job.model.type == "dtmc")
    trial = crude_trial(Walkers(rules, entering, np.random.default_rng(job.key_data)), job.limit)
    if trial.hits >= _FEWEST_HITS or trial.came_near:
        yield Crude().on_functional(job, known)
    yield from _if_possible(Projection().on_functional, job, known)


def with_ensemble(
    candidates: Callable[[Request], Iterator[Plan]], ensemble: Plan | None, request: Request, trials: list[Trial]
) -> Iterator[Plan]:
    """The other candidates follow the distance to the target. They are far faster where that tells enough, so the
    ensemble comes last, unless the search of the model's conditions calls for it.
    """
    search = request.search
    if search is None or ensemble is None or not request.is_plain:
        yield from candidates(request)
        return
    has_had_turn = False
    for plan in candidates(request):
        yield plan
        if not has_had_turn and trials and (trials[-1].trouble == MISSED or search.needs_ensemble(request)):
            yield ensemble
            has_had_turn = True
            if trials[-1].need < HOPEFUL and request.clock.deadline < math.inf:
                # The others would miss what called for it, and use up its time.
                return
        if not _has_room_for_pilot(trials, search.work, request.clock.limit):
            break
    if not has_had_turn and not any(trial.need < HOPEFUL / 2 for trial in trials):
        yield ensemble


def _has_room_for_pilot(trials: list[Trial], searching: float, limit: TimeLimit) -> bool:
    """The first method that steers always gets one. Any other must leave time for the ensemble."""
    pilots = sum(trial.method != Crude.name for trial in trials)
    # The search's repetitions run two at a time.
    search = _SEARCH_COMPILING + searching / 2
    ensemble = 2 * search
    return not pilots or (pilots + 1) * _PILOT_WORK + search + ensemble <= limit.work(1)


def _if_possible(plan: Callable[..., Plan], *arguments: object) -> Iterator[Plan]:
    with suppress(LimitError):
        yield plan(*arguments)


def _drifts(rules: Rules, reach: Reach, key_data: np.ndarray) -> bool:
    is_few = len(alternatives_of(reach.target, MOST_DISJUNCTS)) <= _FEW_DISJUNCTS
    return is_few and drifts(Walkers(rules, reach, np.random.default_rng(key_data)))
