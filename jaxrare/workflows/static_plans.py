"""Plans for a static model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings
from jaxrare.learning.gradient import LOSSES, refusals
from jaxrare.learning.parametric import ELITE, TwistState, twist_descent, twist_step
from jaxrare.learning.subset import climb
from jaxrare.models.family import given_log_value
from jaxrare.models.static import Static, closed_moment, form_of
from jaxrare.numerics.logs import exp
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.parameters import Parameters, as_parameters
from jaxrare.proposals.static_sampler import static_sampler, twisted_laws, twists_to
from jaxrare.runtime.errors import InputError, LimitError, number_between, unknown, whole_number
from jaxrare.runtime.peers import passed
from jaxrare.trust.samples import Sample, sample_of
from jaxrare.trust.verdict import Knowledge, Unseen
from jaxrare.workflows.methods import AUTO, CE, GIVEN, GRADIENT, SPLITTING, VM, Choice, known_options, switch
from jaxrare.workflows.plans import DirectPlan, LearnedPlan, Lesson, SplittingPlan, knowledge_of

_KIND = "twists"
_METHODS = (AUTO, "crude", CE, VM, GRADIENT, SPLITTING)
_MOST_ITERATIONS, _FINAL_ITERATIONS, _MOST_NUMBERS = 200, 3, 2 * 10**8
# The check may overrun a time limit by this many seconds.
_CHECKING_PARTICLES, _GRACE = 4000, 2


@dataclass(frozen=True)
class _Learning:
    """`elite` is 0 for learning at the model's own level from the start."""

    model: Static
    variance: bool
    iterations: int | None
    paths: int
    elite: float
    shared: bool

    def __call__(
        self, twists: np.ndarray, words: np.ndarray, settings: Settings, clock: Clock, deadline: float
    ) -> Iterator[Lesson]:
        state, at_level = TwistState(static_sampler(self.model, twists), np.float64(-np.inf)), 0
        static = {"paths": self.paths, "shared": self.shared, "variance": self.variance}
        for iteration in range(self.iterations or _MOST_ITERATIONS):
            if passed(deadline) or (self.iterations is None and at_level >= _FINAL_ITERATIONS):
                return
            state, info = jax.device_get(clock.call(twist_step, state, fold_in(words, iteration), self.elite, **static))
            if np.isnan(info.moments.mean):
                raise InputError(_FAULT)
            at_level += form_of(self.model).level is None or state.level >= form_of(self.model).level
            yield Lesson(np.asarray(state.sampler.twists), sample_of(info, info.moments))


_FAULT = "The model's function gave NaN, or without a threshold a value that is negative or infinite."


def _learning(model: Static, method: str, options: Any) -> _Learning:
    options = known_options(method, options, ("iterations", "paths", "elite", "multilevel", "shared"))
    iterations = whole_number("The option iterations", options["iterations"]) if "iterations" in options else None
    paths = whole_number(
        "The option paths",
        options.get("paths", max(10_000, min(100 * form_of(model).size, 10**7 // form_of(model).size))),
        2,
    )
    if paths * form_of(model).size > _MOST_NUMBERS:
        raise LimitError(f"The option paths times the inputs exceeds the limit of {_MOST_NUMBERS:,}.")
    elite = number_between("The option elite", options.get("elite", ELITE), 0, 1)
    elite *= switch("multilevel", options.get("multilevel", True))
    return _Learning(model, method == VM, iterations, paths, elite, switch("shared", options.get("shared", False)))


@dataclass(frozen=True)
class _Descent:
    """A gradient needs hits, so cross-entropy first brings the twists to the model's level."""

    approach: _Learning
    steps: int
    loss: str
    rate: float

    def __call__(
        self, twists: np.ndarray, words: np.ndarray, settings: Settings, clock: Clock, deadline: float
    ) -> Iterator[Lesson]:
        for lesson in self.approach(twists, words, settings, clock, deadline):
            twists = lesson.entries
            yield lesson
            if lesson.sample.hits >= self.approach.paths / 20:
                break
        learning = {"paths": self.approach.paths, "steps": self.steps, "loss": self.loss, "rate": self.rate}
        if not passed(deadline):
            sampler = static_sampler(self.approach.model, twists)
            twists, info = jax.device_get(
                clock.call(twist_descent, sampler, fold_in(words, _MOST_ITERATIONS), **learning)
            )
            yield Lesson(twists, sample_of(info, info.moments), refusals(int(info.refused)))


def _descent(model: Static, method: str, options: Any) -> _Descent:
    options = known_options(method, options, ("iterations", "paths", "loss", "rate"))
    if (loss := options.get("loss", "moment")) not in LOSSES:
        raise unknown("loss", str(loss), LOSSES)
    return _Descent(
        _learning(model, method, {"paths": options.get("paths", max(1000, min(100 * form_of(model).size, 10**5)))}),
        whole_number("The option iterations", options.get("iterations", 100), 1, 10**6),
        loss,
        number_between("The option rate", options.get("rate", 0.1)),
    )


_LEARNERS: dict[str, Any] = {CE: _learning, VM: _learning, GRADIENT: _descent}


def _knowledge(model: Static, twists: np.ndarray) -> Knowledge:
    return knowledge_of(given_log_value(model), closed_moment(model, twists, 2))


def _unseen(model: Static, twists: np.ndarray, sample: Sample, words: np.ndarray, clock: Clock) -> Unseen | None:
    """Splitting's last particles follow the model given a hit, whichever way that happens. The share of them whose
    weight would be beyond any in the sample is the share of the answer that the sample lacks.
    """
    if form_of(model).level is None or form_of(model).size > 1000:
        return None
    sampler = static_sampler(model, twists)
    found = climb(sampler, np.random.default_rng(words), 1, _CHECKING_PARTICLES, deadline=clock.deadline + _GRACE)
    if found.log_estimates[0] == -math.inf:
        return None
    largest = sample.log_mean + math.log(sample.largest_share * sample.paths)
    # A sample's largest weight is passed by a little all the time, and far only where a part is missing.
    beyond = float(np.mean(np.asarray(sampler.log_ratio(found.statistics)) > largest + math.log(10)))
    share = beyond * exp(found.log_estimates[0] - sample.log_mean)
    return Unseen(share, share / 2 if beyond > 0.005 else 0.0, by_splitting=True)


def _proposal(model: Static, twists: np.ndarray) -> Parameters:
    return Parameters(_KIND, twists, laws=twisted_laws(model, twists))


def _splitting(model: Static, choice: Choice) -> SplittingPlan:
    if form_of(model).level is None:
        raise InputError("Splitting needs a threshold to climb to. Give the model one, above or below.")
    known = Knowledge(given_log_value(model) if choice.max_states else None)
    return SplittingPlan(
        static_sampler(model, np.zeros(form_of(model).size)), SPLITTING, known=known, better="the method 'ce'"
    )


def static_plan(model: Static, choice: Choice) -> DirectPlan:
    method, proposal, reason = choice.method, choice.proposal, None
    if method not in _METHODS:
        raise unknown("method for a static model", str(method), _METHODS)
    if method in (AUTO, "crude", SPLITTING):
        known_options(method, choice.options, ())
    if method in ("crude", SPLITTING) and proposal is not None:
        raise InputError(f"The method {method!r} cannot use a proposal.")
    if method == SPLITTING:
        return _splitting(model, choice)
    if method == AUTO:
        method, reason = (
            (CE, "A static model's twists are learned level by level.") if proposal is None else (GIVEN, None)
        )
    saved = as_parameters(proposal, _KIND, form_of(model).size)
    twists = twists_to(model, proposal) if saved is None else saved
    return LearnedPlan(
        None,
        method,
        reason,
        log_weight_bound=0.0 if method == "crude" and form_of(model).is_probability else math.inf,
        is_probability=form_of(model).is_probability,
        better="the method 'splitting', or a model for each way in which the event can happen",
        fault=_FAULT,
        fallback=_splitting(model, choice) if reason and form_of(model).level is not None else None,
        entries=twists,
        build=partial(static_sampler, model),
        learning=_LEARNERS[method](model, method, choice.options) if method in _LEARNERS else None,
        solve=partial(_knowledge, model) if choice.max_states else None,
        check=None if method == "crude" else partial(_unseen, model),
        as_proposal=partial(_proposal, model),
    )
