"""One probability, with its interval and a verdict."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrare.api.estimate_result import Estimate, result_of
from jaxrare.api.exact import why_zero
from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings
from jaxrare.engine.sampler import Sampler
from jaxrare.formats.load import Constants, Model, load, load_proposal
from jaxrare.formats.questions import Question, any_question, with_own_question
from jaxrare.models.chains.chain import Reach
from jaxrare.models.family import Family
from jaxrare.models.rules.listing import DEFAULT_MAX_STATES
from jaxrare.numerics.streams import Key, key_words
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.peers import peers, together
from jaxrare.runtime.progress import progress_bar
from jaxrare.trust.run import Request, decided
from jaxrare.trust.sensitivities import Differences
from jaxrare.trust.stopping import IntervalChoice, stopping
from jaxrare.workflows.carrying_out import carry_out
from jaxrare.workflows.cycle_plans import Ratio, plan_any
from jaxrare.workflows.families import family_plan
from jaxrare.workflows.methods import AUTO, Choice, Options
from jaxrare.workflows.plans import DirectPlan, Plan, TablePlan
from jaxrare.workflows.ratio_run import run_ratio


@together()
def estimate(
    model: Model | Sampler,
    question: Question | Sequence[Any] = None,
    *,
    key: Key,
    const: Constants = None,
    method: str = AUTO,
    options: Options = None,
    proposal: Any = None,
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
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate a probability or an expectation by importance sampling, and say whether the answer can be trusted.

    Args:
        model, const: as for `load`; or a `jaxrare.engine.Sampler`, which is sampled as it is.
        question: a property's text, a `Reach`, `Total`, `MeanTime` or `LongRun`; a network's terminals; the
            model's own if None.
        key: an integer seed or a JAX key.
        method: "auto", "crude", "uniform", "swap", "zero-variance", "ce", "vm", "sfb", "bfb", "zva", "value"
            or "splitting". Static models, walks and networks have their own.
        options: for "ce", any of `iterations`, `paths` and `safeguard`; for "sfb" and "bfb", `rho`, `level` and
            `forcing`; for "zva" under a time bound, `form` and `rarity`.
        proposal: to sample, or for "ce" to start from: a `Proposal` or its path, a `ValueFunction`, a matrix, or a
            model with the same variables.
        paths, rel_error, time_limit: the first one reached stops the run; rel_error=0.01 if none is given.
            `rel_error` is the interval's half-width over the estimate. `time_limit` is in seconds.
        confidence, interval: the interval's level, and its kind: "student", "normal", "bounded", or for crude
            sampling "wilson" or "clopper-pearson". "auto" is "wilson" where that applies, and else "student".
        weight_bound: a number that no weight exceeds, where you know one and jaxrare does not.
        sensitivities: True, or some names, for the probability's derivatives in the model's real constants.
        max_states: the most states that may be listed or solved.
        max_steps: a path that gets this long is truncated, which spoils the verdict. If None, 1e6, or
            more for a walk that needs it.
        chunk_size, devices: the paths that a device holds at once, and the JAX devices; all by default.
        progress: show a bar on standard error.
    """
    rule, choice = stopping(paths, rel_error, time_limit), IntervalChoice(confidence, interval, weight_bound)
    settings, clock, words = (
        Settings(max_steps, chunk_size, devices),
        Clock(rule.time_limit),
        np.asarray(key_words(key)),
    )
    plan: Plan | Ratio
    loaded: Any = model if isinstance(model, Sampler) else load(model, const=const)
    differences = Differences(loaded, question, sensitivities) if sensitivities else None
    if isinstance(model, Sampler):
        if question is not None or const or method != AUTO or options or proposal is not None:
            raise InputError("A sampler holds its own question and proposal: give no question, constants or method.")
        plan = DirectPlan(model, "sampler", better="a better sampler")
    else:
        chosen = Choice(method, options, load_proposal(proposal, loaded), max_states, clock.share(0.4))
        if isinstance(loaded, Family):
            plan = family_plan(with_own_question(loaded, question), chosen)
        else:
            plan = plan_any(loaded, asked := any_question(loaded, question), chosen, words)
    with progress_bar(progress and peers().rank == 0) as show:
        request = Request(rule, choice, settings, words, clock, show, differences)
        if isinstance(plan, Ratio):
            run = run_ratio(plan, request)
        elif isinstance(plan, TablePlan) and plan.certain == 0 and isinstance(asked, Reach):
            run = decided(plan, 0.0, why_zero(plan.problem.chain, asked))
        else:
            run = carry_out(plan, request)
    return result_of(run, request, int(key) if isinstance(key, numbers.Real) else None)
