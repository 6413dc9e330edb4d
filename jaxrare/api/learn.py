"""Learning a proposal for one model, with the history of every iteration."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxrare.api.choosing import MethodChoice, is_built_in, job_for, planner_for
from jaxrare.api.load import Constants, ModelSource, load
from jaxrare.families.family import methods_for
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES
from jaxrare.families.markov.questions.long_run import LongRun
from jaxrare.families.markov.readers.questions import NO_SINGLE_SAMPLE, Question
from jaxrare.families.table import learner_names
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.methods.run import Learned
from jaxrare.numerics.streams import Key, key_data_of
from jaxrare.paths.chunk import DEFAULT_MAX_STEPS
from jaxrare.paths.runner import Settings
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.errors import InputError, number_between, unknown
from jaxrare.runtime.options import Options
from jaxrare.runtime.peers import now
from jaxrare.runtime.progress import progress_bar


def learn(
    model: ModelSource,
    question: Question = None,
    *,
    key: Key,
    const: Constants = None,
    method: MethodChoice = "ce",
    options: Options = None,
    proposal: object = None,
    time_limit: float | None = None,
    max_states: int = DEFAULT_MAX_STATES,
    max_steps: int = DEFAULT_MAX_STEPS,
    chunk_size: int | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool = False,
) -> Learned:
    """Learn a proposal: the one that `estimate` learns from the same key.

    The arguments are those of `estimate`. `proposal` is where the learning starts; uniform if None.
    """
    if is_built_in(method) and method not in learner_names():
        raise unknown("learning method", str(method), learner_names())
    seconds = math.inf if time_limit is None else number_between("time_limit", time_limit)
    clock = Clock(TimeLimit(seconds, now() + seconds))
    settings, key_data = Settings(max_steps, chunk_size, devices), np.asarray(key_data_of(key))
    job = replace(
        job_for(load(model, const=const), question, proposal, max_states, clock.limit, key_data), estimating=False
    )
    if isinstance(job.question, LongRun):
        raise InputError(NO_SINGLE_SAMPLE)
    planner = planner_for(job, method, options)
    if is_built_in(method) and method not in methods_for(job.model).learners:
        raise InputError(f"The method {method!r} learns nothing for {methods_for(job.model).models}.")
    plan = planner.plan(job)
    with progress_bar(progress) as show:
        return plan.learn(key_data, settings, clock, show)
