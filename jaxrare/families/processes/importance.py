"""Importance sampling of a process under a control of its noise, with independent paths.

The control starts as that of the search's guide. Gradient steps on whole paths then refine it.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxrare.families.family import given_log_value
from jaxrare.families.processes.coverage import coverage_check
from jaxrare.families.processes.dynamics import Dynamics
from jaxrare.families.processes.guide import (
    DEFENSIVE,
    Guide,
    Steered,
    blank_guide,
    first_state,
    mixture_at,
    steered_step,
    view_of,
)
from jaxrare.families.processes.instantons import Instantons, no_instantons
from jaxrare.families.processes.methods import ProcessJob, search_for
from jaxrare.families.processes.runner import step_work
from jaxrare.families.processes.search import GuideParts, ProcessSearch, repetition_of
from jaxrare.hardware.clock import Clock
from jaxrare.methods.optimisers import GradientPlanner
from jaxrare.methods.parameters import Parameters, as_parameters
from jaxrare.methods.path_plan import IterationInfo, PathPlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Planner
from jaxrare.methods.repetitions import sample_from
from jaxrare.numerics.streams import Stream, fold_in
from jaxrare.paths.runner import Settings
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.paths.status import INVALID, MISS
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import between, option, whole
from jaxrare.runtime.progress import quiet
from jaxrare.trust.checks import Search
from jaxrare.trust.intervals import sample_of
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference
from jaxrare.updates.gradient import Optimiser, descend, gradient_init, refusals
from jaxrare.updates.lockstep import Call, Learning, in_lockstep

KIND = "control"
_STEPS_IN_A_REPORT, _LEARNING_COST = 5, 4
# A defensive draw mostly wastes its path, so a path takes at most so many on average.
_DEFENSIVE_STEPS = 0.03
_BETTER = "the method 'splitting'"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Controlled:
    """A state is a steered path and its steps. The control draws what the model all but never would, so a NaN ends a
    path as a miss. The search reports any that is likely enough to matter.
    """

    dynamics: Dynamics
    guide: Guide
    lanes = 512

    def start(self) -> tuple[Steered, Array]:
        return first_state(self.dynamics, self.guide), jnp.int32(0)

    def step(self, state: tuple[Steered, Array], stream: Stream) -> Step:
        before, time = state
        defensive = min(DEFENSIVE, _DEFENSIVE_STEPS / (self.dynamics.program.steps or 1))
        mixture = mixture_at(self.guide, view_of(self.dynamics, self.guide, before, time), 1.0, defensive)
        drawn = lax.stop_gradient(mixture).draw(stream.bits())
        after, stepped = steered_step(self.dynamics, self.guide, before, time, drawn, stream.bits())
        status = jnp.where(stepped.status == INVALID, MISS, stepped.status)
        return Step((after, time + 1), -mixture.log_density(drawn), status)


def _saved_parts(guide: Guide) -> list[Any]:
    return [guide.centre, guide.scale, guide.reach, guide.control, guide.instantons.noise]


def vector_of(guide: Guide) -> np.ndarray:
    """It starts with the number of instantons, and whether they are too many."""
    header = [guide.instantons.count, guide.instantons.are_too_many]
    return np.concatenate([header, *map(np.ravel, jax.tree.leaves(_saved_parts(guide)))], dtype=float)


def guide_from(blank: Guide, vector: np.ndarray) -> Guide:
    """The inverse of `vector_of`, but for the committor."""
    leaves, tree = jax.tree.flatten(_saved_parts(blank))
    parts = np.split(vector[2:], np.cumsum([leaf.size for leaf in leaves])[:-1])
    filled = (part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True))
    centre, scale, reach, control, noise = jax.tree.unflatten(tree, filled)
    instantons = replace(blank.instantons, noise=noise)
    return blank._replace(centre=centre, scale=scale, reach=reach, control=control, instantons=instantons)


def _given_guide(dynamics: Dynamics, proposal: object) -> Guide:
    given = Parameters.load(proposal) if isinstance(proposal, str | os.PathLike) else proposal
    if not isinstance(given, Parameters):
        raise InputError("A proposal for a process is the Parameters that 'ce' or 'vm' learned, or their file.")
    program, instantons = dynamics.program, no_instantons(dynamics)
    if given.kind == KIND and program.at_end and program.is_differentiable and len(given.values) > 2:
        count, are_too_many = given.values[:2]
        shape = (int(count), program.steps or 0, program.size)
        if 0 < math.prod(shape) < len(given.values):
            instantons = Instantons(np.zeros(shape), bool(are_too_many))
    blank = blank_guide(dynamics, instantons)
    guide = guide_from(blank, cast(np.ndarray, as_parameters(given, KIND, len(vector_of(blank)))))
    if np.any(guide.scale <= 0) or not 2 < guide.reach < 40:
        raise InputError("The proposal's parameters are not those of a control.")
    return guide


@dataclass(frozen=True, kw_only=True)
class _ControlPlan(PathPlan):
    """The entries are a guide like `blank`. They start as the search's, unless they `are_given`."""

    process: ProcessSearch
    blank: Guide
    are_given: bool
    log_value: float | None
    refining: "_Refining | None"

    drawing_time = 0.75

    @property
    def entries_held(self) -> int:
        return len(self.entries)

    def samplers(self, entries: np.ndarray, clock: Clock) -> Sampler:
        samplers = (Controlled(self.process.dynamics, guide_from(self.blank, each)) for each in entries)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *samplers)

    def updates(
        self, key_data: np.ndarray, count: int, settings: Settings, clock: Clock
    ) -> Iterator[tuple[int, IterationInfo]]:
        best = self.process.learn(settings, clock, quiet)
        if self.refining is None:
            return
        guide = guide_from(self.blank, self.entries) if self.are_given else best.guide
        if not self.are_given:
            trials = sample_from([repetition_of(each, self.process.size) for each in best.trials])
            # The search has a budget of its own, so its steps are not counted again.
            first = IterationInfo(vector_of(guide), replace(trials, steps=0))
            yield from ((number, first) for number in range(count))
        longest = min(settings.max_steps, 4 * max(int(each.record.time) for each in best.searched))
        learners = self.refining.learners(Controlled(self.process.dynamics, guide), key_data[:count], longest)
        yield from in_lockstep(learners, len(key_data), settings.local_devices[0], clock)

    def reference(self, entries: np.ndarray, budget: Budget) -> ExactReference:
        return ExactReference(self.log_value)

    def searches(self, entries: np.ndarray, key_data: np.ndarray, request: Request) -> list[Search]:
        return [coverage_check(self.process, key_data, request, _BETTER, splits=False)]

    def proposal(self, entries: np.ndarray) -> Parameters:
        return Parameters(KIND, entries)


class _Refining(NamedTuple):
    iterations: int
    paths: int
    loss: str
    optimiser: Optimiser

    def learners(self, first: Controlled, key_data: np.ndarray, longest: int) -> list[Learning[IterationInfo]]:
        vector, control_in = ravel_pytree(first.guide.control)

        def build(vector: Array) -> Controlled:
            return replace(first, guide=first.guide._replace(control=control_in(vector.astype(jnp.float32))))

        def learn(key: np.ndarray) -> Learning[IterationInfo]:
            state, refused = jax.device_get(gradient_init(vector, self.optimiser)), 0
            static = {"build": build, "optimiser": self.optimiser, "paths": self.paths, "loss": self.loss}
            for step in range(1, self.iterations + 1):
                state, info = yield Call(descend, (state, fold_in(key, step), 2.0, longest), static)
                refused += bool(info.refused)
                if step == self.iterations or step % _STEPS_IN_A_REPORT == 0:
                    entries = vector_of(build(state.parameters).guide)
                    yield IterationInfo(entries, sample_of(info, info.moments), refusals(refused))

        return [learn(key) for key in key_data]


def _plan(method: str, job: ProcessJob, refining: _Refining | None) -> _ControlPlan:
    search = search_for(job, GuideParts(must_be_fitted=True))
    with jax.enable_x64():
        if job.proposal is None:
            guide = blank_guide(search.dynamics, search.instantons(Clock(job.limit)))
        else:
            guide = _given_guide(search.dynamics, job.proposal)
    return _ControlPlan(
        method=method,
        traits=Traits(better=_BETTER),
        entries=vector_of(guide),
        max_steps=job.model.steps or 0,
        step_work=step_work(search.dynamics),
        learning_cost=_LEARNING_COST * _STEPS_IN_A_REPORT,
        process=search,
        blank=guide,
        are_given=job.proposal is not None,
        log_value=given_log_value(job.model),
        refining=refining,
    )


@dataclass(frozen=True)
class ControlByCrossEntropy(GradientPlanner[ProcessJob]):
    """Learns a control of the noise that depends on the state, by gradient steps on the cross-entropy."""

    name = "ce"
    takes_proposal = True
    loss: ClassVar[str] = "ce"
    iterations: int = option(20, whole())
    paths: int = option(256, whole(2, 10**6))
    rate: float = option(5e-4, between())

    def plan(self, job: ProcessJob) -> Plan:
        optimiser = self.optimiser_for(self.rate, self.iterations)
        return _plan(self.name, job, _Refining(self.iterations, self.paths, self.loss, optimiser))


@dataclass(frozen=True)
class ControlByVariance(ControlByCrossEntropy):
    """Learns a control of the noise that depends on the state, by gradient steps toward the least variance."""

    name = "vm"
    loss = "moment"


@dataclass(frozen=True)
class GivenControl(Planner[ProcessJob]):
    name = "proposal"
    takes_proposal = True

    def plan(self, job: ProcessJob) -> Plan:
        return _plan(self.name, job, None)
