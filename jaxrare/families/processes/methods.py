"""Crude sampling and splitting for a process, and `auto`, which chooses between them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.family import given_log_value
from jaxrare.families.processes.coverage import coverage_check
from jaxrare.families.processes.dynamics import Dynamics, Path, dynamics_of, invalid_step
from jaxrare.families.processes.model import Process
from jaxrare.families.processes.search import FEWEST_REPETITIONS, GuideParts, ProcessSearch, repetition_of
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import Plan, Run
from jaxrare.methods.planner import Job, Planner
from jaxrare.methods.repetitions import Design, particles_for, sample_from
from jaxrare.methods.sampler_plans import FixedPlan
from jaxrare.methods.splitting_plan import SplittingPlan
from jaxrare.numerics import seeds
from jaxrare.numerics.streams import Stream, fold_in, normals
from jaxrare.paths.runner import InvalidPathError
from jaxrare.paths.sampler import Step
from jaxrare.runtime.options import one_of, option, switch, whole
from jaxrare.runtime.peers import digest, gather
from jaxrare.trust.checks import Search
from jaxrare.trust.outcome import report_rough_value
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR, Traits
from jaxrare.trust.verdict import ExactReference

ProcessJob = Job[Process, None]
# An event is left to crude sampling if it is this likely. If a part of the step cannot be searched, it is also left
# to it where that should take no more than this work.
_COMMON, _AFFORDABLE = 0.005, 6e10
# A population whose estimate has a relative variance above this is made so many times larger.
_UNSTEADY, _GROWTH = 0.15, 4
# Twenty populations may agree by luck. Their variance is taken to be at least this share of the one that the trials'
# genealogies give, which is too large by a factor of up to three.
_GENEALOGY = 0.5
# In rough nanoseconds.
_SMALL_STEP = 30
_SCORE, _COMMITTOR = "score", "committor"


def search_for(job: ProcessJob, parts: GuideParts) -> ProcessSearch:
    return ProcessSearch(dynamics_of(job.model), fold_in(job.key_data, seeds.COVERAGE), parts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plain:
    """The process as a sampler. A state is a path and its steps."""

    dynamics: Dynamics

    @property
    def has_small_steps(self) -> bool:
        program = self.dynamics.program
        return program.work < _SMALL_STEP and bool(self.dynamics.transforms) and not program.unseen

    def start(self) -> tuple[Path, Array]:
        return self.dynamics.start, jnp.int32(0)

    def step(self, state: tuple[Path, Array], stream: Stream) -> Step:
        path, time = state
        stepped = self.dynamics.step(path, time, normals(stream.bits(), (self.dynamics.program.size,)), stream.bits(1))
        return Step((stepped.path, time + 1), 0.0, stepped.status)


@dataclass(frozen=True, kw_only=True)
class _CrudePlan(FixedPlan):
    sampler: Plain

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except InvalidPathError as error:
            raise invalid_step(self.sampler.dynamics, cast(tuple[Path, Array], error.state)[0]) from None


def _crude_plan(model: Process, dynamics: Dynamics) -> _CrudePlan:
    return _CrudePlan(
        method=ProcessCrude.name,
        traits=Traits(counts_hits=True, better="the method 'splitting'"),
        known=ExactReference(given_log_value(model)),
        sampler=Plain(dynamics),
        max_steps=model.steps or 0,
        step_work=dynamics.program.work,
    )


@dataclass(frozen=True)
class ProcessCrude(Planner[ProcessJob]):
    """The process as it is."""

    name = "crude"

    def plan(self, job: ProcessJob) -> Plan:
        return _crude_plan(job.model, dynamics_of(job.model))


@dataclass(frozen=True, kw_only=True)
class _GuidedSplitting(SplittingPlan):
    process: ProcessSearch
    size: int | None

    fewest_repetitions = FEWEST_REPETITIONS
    erratic = 0.7
    drawing_time = 0.9
    remedy = "a larger option size, a longer --time-limit, or a score that shows more of a path's progress"

    def design(self, key_data: np.ndarray, request: Request) -> Design:
        search, settings, clock = self.process, request.settings, request.clock
        gather(digest(jax.tree.leaves(search.dynamics)), [])
        best = search.learn(settings, clock, request.show)
        if not search.answer:
            return Design(None, 0, 0)
        trials = [repetition_of(each, search.size) for each in best.trials]
        can_grow = _GROWTH * self.fewest_repetitions * trials[0].work < clock.limit.work(0.8)
        usual = search.size * (_GROWTH if best.variance > _UNSTEADY and can_grow else 1)
        runner = search.runner_for(self.size or particles_for(usual, request.rule), settings, clock)
        design = Design(partial(search.repetitions, runner), runner.size, len(search.rounds), runner.width)
        variance = np.median([each.variance for each in best.trials]) * search.size / runner.size
        least_error = math.sqrt(_GENEALOGY * variance)
        return design.with_trial(trials)._replace(least_error=least_error, source=search.source(runner.size))

    def searches(self, design: Design, key_data: np.ndarray, request: Request) -> list[Search]:
        return [coverage_check(self.process, key_data, request, self.traits.better, splits=True)]

    def _summary(self, design: Design, repetitions: int) -> str:
        rounds = f"{design.levels} round{'s' * (design.levels > 1)}"
        return f"{repetitions:,} repetitions of {design.particles:,} paths at a time, after {rounds} of searching."

    def _why_stuck(self, levels: int) -> str:
        return "No particle reached the threshold"


@dataclass(frozen=True)
class ProcessSplitting(Planner[ProcessJob]):
    """Populations of size paths are split by a learned committor, or with importance=score by the score alone. Unless
    control=off, a learned control of the noise steers them too.
    """

    name = "splitting"
    importance: str = option(_COMMITTOR, one_of("importance", (_COMMITTOR, _SCORE)))
    control: bool = option(True, switch)
    size: int | None = option(None, whole(16, 10**6))

    def plan(self, job: ProcessJob) -> _GuidedSplitting:
        has_committor = self.importance == _COMMITTOR
        parts = GuideParts(has_committor, has_committor and self.control)
        better = "a longer --time-limit" if parts.control else "the method 'auto'"
        plan, known = splitting_plan(search_for(job, parts), better), ExactReference(given_log_value(job.model))
        return replace(plan, known=known, size=self.size)


def splitting_plan(search: ProcessSearch, better: str = "a longer --time-limit") -> _GuidedSplitting:
    return _GuidedSplitting(
        method=ProcessSplitting.name, traits=Traits(better=better, enough=15), process=search, size=None
    )


@dataclass(frozen=True, kw_only=True)
class _Choice(Plan):
    crude: _CrudePlan
    splitting: _GuidedSplitting
    may_have_proposal = False

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        if not request.is_plain:
            return self.crude.run(key_data, request)
        search, started = self.splitting.process, request.clock.working()
        search.begin(request.settings, request.clock)
        first = sample_from([repetition_of(each, search.size) for each in search.first[-2:]])
        report_rough_value(first, "splitting by the score", request)
        plan: Plan = self.splitting
        if search.answer >= _COMMON:
            plan = replace(self.crude, reason="A pilot found that the event is not rare.")
        elif search.dynamics.program.unseen and self._is_affordable(search, request):
            plan = replace(self.crude, reason="A part of the step cannot be searched.")
        piloting = request.clock.working() - started
        return plan.run(key_data, request).after_learning(piloting)

    def _is_affordable(self, search: ProcessSearch, request: Request) -> bool:
        hits = (2 / (request.rule.rel_error or DEFAULT_REL_ERROR)) ** 2
        work = hits * int(search.first[0].record.time) * self.crude.step_work
        return work <= search.answer * request.clock.limit.work(1, _AFFORDABLE)


@dataclass(frozen=True)
class ProcessAuto(Planner[ProcessJob]):
    """Crude sampling if the event is not rare, and else splitting."""

    name = AUTO

    def plan(self, job: ProcessJob) -> Plan:
        splitting = ProcessSplitting().plan(job)
        return _Choice(method=self.name, crude=_crude_plan(job.model, splitting.process.dynamics), splitting=splitting)
