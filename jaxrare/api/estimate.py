"""One probability, with its interval and a verdict. JAX is imported only if the model cannot be solved."""

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrare.api.arguments import EstimateArguments
from jaxrare.api.estimate_result import BOUNDED, Estimate, solved_estimate
from jaxrare.api.load import Constants, ModelSource, load
from jaxrare.families.family import Model, family_of, holds_question
from jaxrare.families.fault_trees.structure import Explanation, explanation
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES
from jaxrare.families.markov.expressions.expression import constant
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.measures import Query
from jaxrare.families.markov.readers.questions import Question, query_of
from jaxrare.families.markov.solvers.answers import BEFORE_SAMPLING, Solution, Solved, Solver, enclosures
from jaxrare.families.table import AUTO
from jaxrare.numerics.logs import LN10, exp, scientific
from jaxrare.runtime.budget import SIDE_WORK, SOLVING_SHARE
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.options import Options
from jaxrare.runtime.peers import peers, together
from jaxrare.runtime.progress import Show, progress_bar
from jaxrare.runtime.startup import prepare_jax
from jaxrare.trust.checks import OK, SUSPECT, TIME_LIMIT, UNRELIABLE

if TYPE_CHECKING:
    from jaxrare.api.choosing import MethodChoice
    from jaxrare.hardware.devices import Device
    from jaxrare.numerics.streams import Key
    from jaxrare.paths.sampler import Sampler


# The share of a time limit that may go to a fault tree's causes: of a solved tree, and if a sample is to follow.
_EXPLAINING_SOLVED, _EXPLAINING = 0.8, 0.25
# The relative half-width up to which bounds are the answer, if no goal was given.
_WIDEST_BOUNDS = 0.01

# The precision of a sample that is drawn only for its examples.
_FOR_EXAMPLES = 0.1

_CHECK = "failure sequences"
# The two values may differ by this many half-widths of the estimate, and standard errors of the other.
_WIDTHS, _ERRORS = 2.5, 6


@together()
def estimate(
    model: "ModelSource | Sampler",
    question: Question | Sequence[Hashable] = None,
    *,
    key: "Key",
    const: Constants = None,
    method: "MethodChoice" = AUTO,
    options: Options = None,
    proposal: object = None,
    paths: int | None = None,
    rel_error: float | None = None,
    time_limit: float | None = None,
    confidence: float = 0.95,
    interval: str = "auto",
    weight_bound: float | None = None,
    sensitivities: bool | Sequence[str] = False,
    max_states: int = DEFAULT_MAX_STATES,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    devices: "Sequence[Device] | None" = None,
    progress: bool = False,
) -> Estimate:
    """Estimate a probability or an expectation and say whether the answer can be trusted.

    Where the method "auto" can solve the model, it reports that value and samples nothing, unless `paths` or a
    proposal are asked for.

    Args:
        model, const: as for `load`; or a `jaxrare.engine.Sampler`, which is sampled as it is.
        question: a property's text, or an object such as a `Reach`; a network's terminals; the model's own if None.
        key: an integer seed or a JAX key.
        method, options: a name and its options, as `jaxrare methods` lists them; or a `Method` or an update rule
            of your own (see `jaxrare.learning.UpdateRule`), its class, or "file.py:name".
        proposal: to sample, or for "ce" to start from: a `Proposal` or its path, a `ValueFunction`, a matrix, or a
            model with the same variables.
        paths, rel_error, time_limit: the first one reached stops the run; rel_error=0.01 if none is given.
            `rel_error` is the interval's half-width over the estimate. `time_limit` is in seconds.
        confidence, interval: the interval's level, and its kind: "student", "normal", "bounded", or for crude
            sampling "wilson" or "clopper-pearson". "auto" is "wilson" where that applies, and else "student".
        weight_bound: a number that no weight exceeds, where you know one and jaxrare does not.
        sensitivities: True, or some names, for the answer's derivatives in the model's real constants.
        max_states: the most states that may be listed or solved.
        max_steps: a path that gets this long is truncated, which spoils the verdict. If None, 1e6, or
            more for a walk that needs it.
        chunk_size, devices: the paths that a device holds at once, and the JAX devices; all by default.
        progress: show a bar on standard error.
    """
    arguments = EstimateArguments(
        key, method, options, proposal, paths, rel_error, time_limit, confidence, interval, weight_bound, sensitivities,
        max_states, max_steps, chunk_size, devices,
    )  # fmt: skip
    return estimated(model, question, const, arguments, progress)


def estimated(model: Any, question: object, const: Constants, arguments: EstimateArguments, progress: bool) -> Estimate:
    arguments.check()
    with progress_bar(progress and peers().rank == 0, first="planning") as show:
        if callable(getattr(model, "start", None)) and hasattr(model, "step"):
            if question is not None or const or not arguments.is_left_to_auto:
                raise InputError(
                    "A sampler holds its own question and proposal: give no question, constants or method."
                )
            return _sampled().of_sampler(model, arguments, show)
        loaded = load(model, const=const)
        return as_asked(loaded, question, arguments, partial(_of_loaded, loaded, question, show))


def as_asked(
    model: Model, question: object, arguments: EstimateArguments, run: Callable[[EstimateArguments], Estimate]
) -> Estimate:
    """The result of `run`, with any sensitivities. One that was solved is sampled if it is asked for examples."""
    if arguments.sensitivities:
        prepare_jax()
        from jaxrare.api.sensitivities import with_sensitivities

        return with_sensitivities(model, question, arguments, partial(as_asked, model, question, run=run))
    if (result := run(arguments))._examples is not None or result.parts or arguments.keeps_paths:
        return result
    unhurried = replace(arguments, time_limit=None, seconds_allowed=None, so_far=None)
    short = replace(unhurried, keeps_paths=True, rel_error=_FOR_EXAMPLES)
    return replace(result, _examples=lambda count: estimated(model, question, None, short, False).examples(count))


def _of_loaded(model: Any, question: object, show: Show, arguments: EstimateArguments) -> Estimate:
    if holds_question(model):
        return _with_own_question(family_of(model).asked(model, question)[0], arguments, show)
    query = query_of(model, question)
    solver = Solver(int(arguments.max_states), BEFORE_SAMPLING, arguments.limit)
    solved = by_solving(model, query, solver, arguments)
    is_done = solved is not None and meets_goal(solved, arguments)
    if solved is not None and arguments.so_far:
        arguments.so_far(solved)
    # Before sampling, which may use all the time that is left.
    budget = solver.limit.budget(_EXPLAINING_SOLVED if is_done else _EXPLAINING)
    causes = explanation(model, query, solver.max_states, budget)
    if solved is not None and is_done:
        return explained(solved, causes)
    return explained(by_sampling(model, query, solver, arguments, show, solved), causes)


def _with_own_question(model: Model, arguments: EstimateArguments, show: Show) -> Estimate:
    family, started = family_of(model), time.monotonic()
    if not (family.solves_first and arguments.needs_no_sample and arguments.max_states):
        return _sampled().of_model(model, None, arguments, show)
    try:
        budget = arguments.limit.budget(SOLVING_SHARE, 2 * SIDE_WORK)
        log_value, states = family.solve(model, None, int(arguments.max_states), budget)
    except LimitError:
        log_value = None
    if log_value is None:
        return _sampled().of_model(model, None, replace(arguments, max_states=0), show)
    (value,) = enclosures(Reach(()), Solution(np.array([log_value]), states, is_certain=states == 0))
    solved = Solved(value, log_value, None, states, 0.0, family.warnings(model))
    result = solved_estimate(solved, Query(constant(0.0), {}), arguments, time.monotonic() - started)
    return replace(result, **family.size(model))


def by_solving(model: Chain | Rules, query: Query, solver: Solver, arguments: EstimateArguments) -> Estimate | None:
    """None if a sample is wanted, or needed."""
    if query.parts and not arguments.needs_no_sample:
        return None
    started = time.monotonic()
    try:
        solved = solver.answer(model, query)
    except LimitError:
        return None
    return solved_estimate(solved, query, arguments, time.monotonic() - started)


def meets_goal(solved: Estimate, arguments: EstimateArguments) -> bool:
    """A fault tree may only have been bounded."""
    return solved.stopped_by != BOUNDED or solved.rel_error <= (arguments.rel_error or _WIDEST_BOUNDS)


def _best_of(bounds: Estimate, sampled: Estimate) -> Estimate:
    """The bounds are sure, so a sample must be sound, narrower and within them."""
    low, high = bounds.log10_interval
    is_inside = sampled.log10_interval[0] <= high and low <= sampled.log10_interval[1]
    is_narrower = np.ptp(sampled.interval) < np.ptp(bounds.interval)
    if is_inside and is_narrower and (sampled.verdict == OK or bounds.verdict == UNRELIABLE):
        return sampled
    note = f"The bounds are wider than was asked, and {sampled.method!r} did no better. Raise --time-limit."
    kept = replace(bounds, warnings=[*bounds.warnings, note], partial=sampled.partial, seconds=sampled.seconds)
    return replace(kept, stopped_by=TIME_LIMIT) if sampled.stopped_by == TIME_LIMIT else kept


def by_sampling(
    model: Chain | Rules,
    query: Query,
    solver: Solver,
    arguments: EstimateArguments,
    show: Show,
    bounds: Estimate | None,
) -> Estimate:
    """The solver's `bounds` are kept if the sample does no better."""
    prepare_jax()
    from jaxrare.api.combined import sampled_query

    if bounds is None:
        return sampled_query(model, query, solver, arguments, show)
    # Neither the parts nor the methods are to try solving again.
    sampled = sampled_query(model, query, Solver(0), replace(arguments, max_states=0, so_far=None), show)
    return _best_of(bounds, sampled)


def _sampled() -> Any:
    prepare_jax()
    from jaxrare.api import sampled

    return sampled


def explained(result: Estimate, found: Explanation) -> Estimate:
    causes = found.causes
    result = replace(result, causes=causes, warnings=[*result.warnings, *found.warnings])
    if causes is None or not result.hits:
        return result
    result = replace(result, checks=result.checks.and_ran(_CHECK))
    ratio = exp((causes.log10_value - result.log10_estimate) * LN10)
    if abs(ratio - 1) <= _WIDTHS * result.rel_error + _ERRORS * causes.error * ratio + 1e-6:
        return result
    warning = (
        f"Following the tree's failure sequences gives {scientific(causes.log10_value * LN10, 4)}, with a relative "
        f"error of {causes.error:.1g}, which disagrees with this estimate. Try another method or seed."
    )
    verdict = SUSPECT if result.verdict == OK else result.verdict
    return replace(result, warnings=[*result.warnings, warning], verdict=verdict, holds=None)
