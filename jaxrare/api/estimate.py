"""One probability, with its interval and a verdict."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from jaxrare.api.estimate_result import Estimate, result_of
from jaxrare.engine.checks import check_sampler
from jaxrare.engine.clock import Clock
from jaxrare.engine.hardware.devices import Device
from jaxrare.engine.runner import Settings
from jaxrare.engine.sampler import Sampler
from jaxrare.formats.load import Constants, Model, load
from jaxrare.formats.questions import Question
from jaxrare.methods.choosing import MethodChoice, answer, is_chosen, job_for, planner_for
from jaxrare.methods.paths.fixed import FixedPlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planning import plan_for
from jaxrare.methods.table import AUTO
from jaxrare.models.rules.listing import DEFAULT_MAX_STATES
from jaxrare.numerics.streams import Key, key_words
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import Options
from jaxrare.runtime.peers import peers, together
from jaxrare.runtime.progress import progress_bar
from jaxrare.trust.estimator import Traits
from jaxrare.trust.request import IntervalChoice, Request
from jaxrare.trust.sensitivities import Differences
from jaxrare.trust.stopping import stopping


@together()
def estimate(
    model: Model | Sampler,
    question: Question | Sequence[Hashable] = None,
    *,
    key: Key,
    const: Constants = None,
    method: MethodChoice = AUTO,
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
    devices: Sequence[Device] | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate a probability or an expectation and say whether the answer can be trusted.

    Args:
        model, const: as for `load`; or a `jaxrare.engine.Sampler`, which is sampled as it is.
        question: a property's text, a `Reach`, `Total`, `MeanTime` or `LongRun`; a network's terminals; the
            model's own if None.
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
        sensitivities: True, or some names, for the probability's derivatives in the model's real constants.
        max_states: the most states that may be listed or solved.
        max_steps: a path that gets this long is truncated, which spoils the verdict. If None, 1e6, or
            more for a walk that needs it.
        chunk_size, devices: the paths that a device holds at once, and the JAX devices; all by default.
        progress: show a bar on standard error.
    """
    rule, choice = stopping(paths, rel_error, time_limit), IntervalChoice(confidence, interval, weight_bound)
    settings, clock = Settings(max_steps, chunk_size, devices), Clock(rule.time_limit)
    words = np.asarray(key_words(key))
    seed = int(key) if isinstance(key, numbers.Real) else None
    with progress_bar(progress and peers().rank == 0, first="planning") as show:
        if isinstance(model, Sampler):
            if question is not None or const or is_chosen(method) or options or proposal is not None:
                raise InputError(
                    "A sampler holds its own question and proposal: give no question, constants or method."
                )
            check_sampler(model)
            differences = Differences(model, None, sensitivities) if sensitivities else None
            traits = Traits(better="a better sampler, or a weight_bound if you know one")
            plan: Plan = FixedPlan(method="sampler", traits=traits, sampler=model)
            loaded, asked = None, None
        else:
            loaded = load(model, const=const)
            differences = Differences(loaded, question, sensitivities) if sensitivities else None
            job = job_for(loaded, question, proposal, max_states, clock.share(0.4), words)
            job = replace(job, last_moment=clock.share(0.9))
            plan, asked = plan_for(planner_for(job, method, options), job), job.question
        show("compiling", None)
        request = Request(rule, choice, settings, clock, show, differences)
        run = answer(plan, asked, words, request)
    return result_of(run, request, seed, words, loaded)
