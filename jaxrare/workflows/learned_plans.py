"""Plans that learn a proposal for a rule-based model without listing its states."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings
from jaxrare.learning.gradient import refusals
from jaxrare.learning.multipliers import multiplier_step, with_multipliers
from jaxrare.learning.splitting import Splitter, efforts_for
from jaxrare.learning.value import LONGEST, ValueLearning, value_learning
from jaxrare.models.chains.chain import Reach
from jaxrare.models.rules.rules import Rules
from jaxrare.numerics.logs import exp
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.importance import rule_importance
from jaxrare.proposals.parameters import Parameters, as_parameters
from jaxrare.proposals.rules.rule_sampler import rule_sampler
from jaxrare.proposals.rules.value_network import value_sampler
from jaxrare.runtime.errors import InputError, number_between, whole_number
from jaxrare.runtime.peers import passed
from jaxrare.trust.samples import Sample, sample_of
from jaxrare.trust.verdict import Unseen
from jaxrare.workflows.methods import CE, VALUE, Choice, known_options
from jaxrare.workflows.plans import LearnedPlan, Lesson
from jaxrare.workflows.rule_plans import decided_at_start

VALUE_FUNCTION, MULTIPLIERS = "value function", "multipliers"
_MOST_ITERATIONS, _FINAL_ITERATIONS, _MOST_STALLS = 200, 4, 3
_CHECKS, _FEWEST_CHECKS, _CHECKING_STEPS = 96, 8, 10**8


@dataclass(frozen=True)
class _Multipliers:
    sampler: Any
    importance: Any
    iterations: int | None
    paths: int
    elite: float

    def __call__(
        self, logs: np.ndarray, words: np.ndarray, settings: Settings, clock: Clock, deadline: float
    ) -> Iterator[Lesson]:
        highest, at_target, stalls = -math.inf, 0, 0
        for iteration in range(self.iterations or _MOST_ITERATIONS):
            if passed(deadline) or stalls >= _MOST_STALLS or (not self.iterations and at_target >= _FINAL_ITERATIONS):
                return
            # Once the target is met, a level under it is no sign of stalling.
            given = (
                logs,
                np.float64(-math.inf if at_target else highest),
                self.sampler,
                self.importance,
                fold_in(words, iteration),
            )
            logs, info = jax.device_get(
                clock.call(multiplier_step, *given, self.elite, min(settings.max_steps, LONGEST), paths=self.paths)
            )
            stalls = 0 if at_target or info.level > highest else stalls + 1
            highest, at_target = max(highest, float(info.level)), at_target + (info.level == math.inf)
            yield Lesson(logs, sample_of(info, info.moments))


def _value_lessons(learning: ValueLearning, *arguments: Any) -> Iterator[Lesson]:
    for parameters, info, refused in learning(*arguments):
        yield Lesson(parameters, sample_of(info, info.moments), refusals(refused))


def _by_splitting(
    splitter: Splitter, entries: np.ndarray, sample: Sample, words: np.ndarray, clock: Clock
) -> Unseen | None:
    """Learning can settle on one of several ways to the target, and probes stray too little to find the others."""
    device, ratios, steps = jax.local_devices()[0], list[float](), 0
    splitter.compile([device], clock)
    levels = splitter.choose_levels(words, clock.share(0.4))
    while levels and levels[-1].importance == math.inf and len(ratios) < _CHECKS and steps < _CHECKING_STEPS:
        if passed(clock.deadline):
            break
        found = splitter.repeat(levels, efforts_for(levels), fold_in(words, 2**40 + len(ratios)), device)
        ratios, steps = [*ratios, exp(min(found.log_estimate - sample.log_mean, 100))], steps + found.steps
    if len(ratios) < 2:
        return None
    excess, sigmas = float(np.mean(ratios)) - 1, 3.5 if len(ratios) >= _FEWEST_CHECKS else 30
    error = math.hypot(np.std(ratios, ddof=1) / math.sqrt(len(ratios)), sample.rel_error / math.sqrt(sample.paths))
    return Unseen(max(excess, 0), excess - sigmas * error, by_splitting=True)


def learned_plan(rules: Rules, reach: Reach, choice: Choice, kind: str) -> LearnedPlan:
    """The methods "value" and "ce" learn; any other samples the given parameters."""
    crude, importance, learns = (
        rule_sampler(rules, reach, "crude"),
        rule_importance(rules, reach),
        choice.method in (CE, VALUE),
    )
    learning: Any
    if kind == VALUE_FUNCTION:
        sampler = value_sampler(rules, reach)
        first, names = sampler.parameters, ("iterations", "paths", "loss", "rate")
    else:
        first, names = (
            np.zeros((crude if reach.time is None else crude.inner).transitions),
            ("iterations", "paths", "elite", "per"),
        )
    options, given = (
        known_options(choice.method, choice.options, names * learns),
        as_parameters(choice.proposal, kind, len(first)),
    )
    if given is None and choice.proposal is not None:
        raise InputError(f"The method {choice.method!r} can start only from parameters that it learned.")
    if kind == VALUE_FUNCTION:
        learner = value_learning(sampler, given is None, options)
        build: Any = learner.build
        learning = partial(_value_lessons, learner)
    else:
        iterations = whole_number("The option iterations", options["iterations"]) if "iterations" in options else None
        paths = whole_number("The option paths", options.get("paths", 4000), 2, 10**8 // max(len(first), 1))
        build = partial(with_multipliers, crude)
        learning = _Multipliers(
            crude, importance, iterations, paths, number_between("The option elite", options.get("elite", 0.05), 0, 1)
        )
    plan = LearnedPlan(None, choice.method, rules=rules, certain=decided_at_start(rules, reach), strays=True)
    return replace(
        plan,
        better="the method 'splitting', or more iterations",
        fault="its rates overflow",
        entries=first if given is None else given,
        build=build,
        learning=learning if learns else None,
        check=partial(_by_splitting, Splitter(crude, importance, LONGEST)),
        as_proposal=partial(Parameters, kind),
    )
