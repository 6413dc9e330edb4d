"""Learning a proposal for one model: in one call, or as pure steps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.api.choosing import MethodChoice, is_built_in, job_for, planner_for
from jaxrare.api.load import Constants, ModelSource, load
from jaxrare.families.family import family_of, methods_for
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES
from jaxrare.families.markov.learning.cross_entropy import BuiltInUpdate, CEState, table_step
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.proposals.proposal import Proposal
from jaxrare.families.markov.questions.totals import LongRun
from jaxrare.families.markov.readers.questions import NO_SINGLE_SAMPLE, Question
from jaxrare.families.static.laws import operations as ops
from jaxrare.families.static.laws.light import Law
from jaxrare.families.static.model import Static
from jaxrare.families.static.twisting import ELITE, TwistState, twist_step
from jaxrare.families.table import learner_names
from jaxrare.hardware.clock import Clock
from jaxrare.hardware.devices import Device
from jaxrare.methods.plan import Learned
from jaxrare.numerics.arrays import Scalar, require_x64
from jaxrare.numerics.streams import Key, key_data_of
from jaxrare.paths.checks import check_array, check_leaves
from jaxrare.paths.chunk import DEFAULT_MAX_STEPS
from jaxrare.paths.runner import Settings
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.errors import InputError, number_between, refuse_tracing, unknown, whole_number
from jaxrare.runtime.options import Options, share
from jaxrare.runtime.peers import now
from jaxrare.runtime.progress import progress_bar
from jaxrare.updates.info import CEInfo

# Learning a proposal for one model, with the history of every iteration.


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
    refuse_tracing()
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


# Learning as pure steps, for a table of transitions or for the twists of a static model.


def ce_init(model: Chain | Static, question: Question = None, proposal: object = None) -> Any:
    """The state before the first step of `ce_step` or `vm_step`, as NumPy arrays.

    For a chain, `proposal` is a method's name, a matrix or a `Proposal`, and "uniform" if None. For a static model
    it is laws, and the model's own if None. States of one shape can be stacked for `vmap`, with `numpy.stack`.
    """
    return family_of(model).first_state(model, question, proposal)


def ce_proposal(model: Chain | Static, state: Any) -> Proposal | list[Law]:
    """One state's proposal, to estimate with: a `Proposal`, or a static model's laws."""
    return family_of(model).proposal_in(model, state)


def ce_step(
    state: CEState | TwistState,
    key: Key,
    *,
    paths: int,
    safeguard: bool = True,
    max_steps: int = DEFAULT_MAX_STEPS,
    smoothing: Scalar = 1.0,
) -> tuple[Any, CEInfo]:
    """Sample `paths` paths from the state's proposal, and update it. Works under `jit`, `vmap` and `scan`.

    With N(x, y) the sum of the hits' weights over their transitions from x to y, the update without the
    safeguard is q(x, y) = N(x, y) / N(x); a state that no hit visited keeps its row. The safeguard makes

        q(x, y) proportional to n(x) N(x, y) / N(x) + e(x, y) + a q0(x, y),

    where n(x) is the effective number of visits to x, e adds up the first term over earlier steps whose
    effective sample size was 300 or more, and q0 is the starting proposal without its dead ends. The weight
    a is the row's effective visits to the power 0.3, and less while the sample is poor: the longer its hits
    are, and the rarer each of their steps, the less.

    A static model's twists match the weighted means of its inputs, over the best tenth of the paths or the hits.

    The next proposal is `smoothing` times that result, plus the rest times the present one.

    Call it inside `with jax.enable_x64():`, around any transformation.
    """
    return _step(state, key, paths, safeguard, max_steps, smoothing, variance=False)


def vm_step(
    state: CEState | TwistState,
    key: Key,
    *,
    paths: int,
    safeguard: bool = True,
    max_steps: int = DEFAULT_MAX_STEPS,
    smoothing: Scalar = 1.0,
) -> tuple[Any, CEInfo]:
    """Like `ce_step`, but toward the least variance.

    With M(x, y) the sum of the hits' squared weights over their transitions from x to y, a table's new row is in
    proportion to the root of q(x, y) M(x, y). That is the best first step if the rest of the path is sampled as before.
    A static model's twists minimise the sample's second moment.
    """
    return _step(state, key, paths, safeguard, max_steps, smoothing, variance=True)


def _check_state(state: object) -> None:
    """A batch of states that was not mapped over is the usual fault."""
    if not isinstance(state, CEState | TwistState):
        raise InputError(f"The state must be one that ce_init or a step gave, not a {type(state).__name__}.")
    check_leaves(state, "state")
    if isinstance(state, TwistState):
        inputs = sum(math.prod(ops.shape(law)) for law in state.sampler.laws)
        check_array(jnp.asarray(state.level, float), (), "state.level")
        check_array(jnp.asarray(state.sampler.twists), (inputs,), "state.sampler.twists")
        return
    for name in ("probabilities", "initial", "evidence"):
        check_array(jnp.asarray(getattr(state, name)), state.table.probability.shape[-1:], f"state.{name}")


def _step(
    state: CEState | TwistState,
    key: Key,
    paths: int,
    safeguard: bool,
    max_steps: int,
    smoothing: Scalar,
    variance: bool,
) -> tuple[Any, CEInfo]:
    require_x64()
    key_data, paths = key_data_of(key), whole_number("paths", paths)
    _check_state(state)
    if not isinstance(smoothing, jax.Array):
        smoothing = share("smoothing", smoothing)
    if isinstance(state, TwistState):
        return twist_step(state, key_data, ELITE, smoothing, paths=paths, shared=False, variance=variance)
    return table_step(state, key_data, max_steps, BuiltInUpdate(safeguard, variance, smoothing), paths=paths)
