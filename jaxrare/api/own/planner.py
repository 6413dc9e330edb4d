"""A user's method among the others. What it prepares for a run becomes a plan like theirs."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrare.api.own.interface import Draws, Method, Task
from jaxrare.api.own.loading import has_prepare, is_rule, own_method, rule_learner, settings_of
from jaxrare.families.family import family_of, methods_for, plan_for
from jaxrare.families.markov.readers.questions import markov_chain
from jaxrare.hardware.devices import Device, next_jobs
from jaxrare.methods.plan import Details, Plan, Run, Weights
from jaxrare.methods.planner import AnyJob, Planner
from jaxrare.methods.sampler_plans import FixedPlan
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.seeds import LEARNING, SAMPLING
from jaxrare.numerics.streams import as_keys, fold_in
from jaxrare.paths.checks import check_array, check_sampler
from jaxrare.paths.chunk import Tally
from jaxrare.paths.collectors import Profile, WeightProfile, profile_of
from jaxrare.paths.runner import Settings
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import InputError, LimitError, shown
from jaxrare.runtime.options import Options
from jaxrare.runtime.user_code import blaming, object_in
from jaxrare.trust.intervals import Sample, profiled_sample
from jaxrare.trust.outcome import draw_and_judge
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import JobEstimator, Pace, Traits
from jaxrare.trust.verdict import ExactReference

_UNCHECKED = (
    "Nothing but its own sample could check the method {!r}: the exact value is unknown, and its draws cannot be "
    "probed. Compare it with another method, or on a size that `exact` solves."
)
_BETTER = "a better method"


def own_planner(given: object, options: Options, job: AnyJob) -> Planner[Any]:
    """From an object, a class, a function or `file.py:name`."""
    file, proposal = None, job.proposal
    if isinstance(given, str):
        file = str(Path(given.rpartition(":")[0]))
        given = object_in(given, "method", lambda found: has_prepare(found) or is_rule(found))
    if is_rule(given) and not has_prepare(given):
        learner = rule_learner(given, options, file)
        markov_chain(
            job.model,
            f"The update rule {learner.name!r} learns a table of transitions, which only a Markov chain has. For "
            "this model, a method is an object with a name and prepare(task, key).",
        )
        return learner.configured(None, proposal)
    method = own_method(given, options, file)
    if proposal is not None:
        raise InputError(f"The method {method.name!r} cannot use a proposal. Make that one of its options.")
    return OwnPlanner(method, file)


@dataclass(frozen=True)
class OwnPlanner(Planner[AnyJob]):
    method: Method
    file: str | None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.method.name

    def plan(self, job: AnyJob) -> Plan:
        return _OwnPlan(method=self.name, own=self, job=job)

    def recorded(self, options: Options) -> dict[str, object]:
        return settings_of(self.method)

    @property
    def users_code(self) -> object:
        return self.method


@dataclass(frozen=True, kw_only=True)
class _OwnPlan(Plan):
    own: OwnPlanner
    job: AnyJob
    # A study's runs share one attempt at the exact value.
    solutions: list[tuple[float | None, int]] = field(default_factory=list)

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        job, clock, started = self.job, request.clock, request.clock.working()
        task = Task(
            model=job.model,
            question=job.question,
            max_states=job.max_states,
            seconds=clock.limit.seconds / 2,
        )
        with blaming(self.own.file):
            prepared = self.own.method.prepare(task, as_keys(fold_in(key_data, LEARNING)))
        preparing = clock.working() - started
        run = self._plan_of(prepared, key_data, request).run(key_data, request)
        return replace(run, method=self.method).after_learning(preparing)

    def _plan_of(self, prepared: object, key_data: np.ndarray, request: Request) -> Plan:
        if not isinstance(prepared, Draws | Sampler):
            if prepared is None or callable(prepared) or isinstance(prepared, Real):
                raise InputError(
                    f"The method {self.method!r} must prepare Draws, a sampler or a proposal, not {shown(prepared)}."
                )
            job = replace(self.job, proposal=prepared, key_data=key_data)
            return plan_for(methods_for(job.model).given_planner(), job)
        if request.scores is not None:
            raise InputError(f"Sensitivities need the model's own paths, and the method {self.method!r} gives others.")
        if not self.solutions:
            self.solutions.append(_solution(self.job))
        log_value, states = self.solutions[0]
        known = ExactReference(
            log_value, doubt=_UNCHECKED.format(self.method) if log_value is None else None, may_be_biased=True
        )
        traits = Traits(family_of(self.job.model).is_probability(self.job.model, self.job.question), better=_BETTER)
        if isinstance(prepared, Draws):
            return DrawPlan(
                method=self.method,
                states_enumerated=states,
                traits=traits,
                known=known,
                draws=prepared,
                file=self.own.file,
            )
        with blaming(self.own.file):
            check_sampler(prepared)
        return FixedPlan(
            method=self.method, states_enumerated=states, traits=traits, known=known, sampler=prepared, is_users=True
        )


def _solution(job: AnyJob) -> tuple[float | None, int]:
    """The log of the answer, if that is cheap to find, and the states that it took."""
    if job.max_states == 0:
        return None, 0
    try:
        return family_of(job.model).solve(job.model, job.question, job.max_states, job.budget())
    except LimitError:
        return None, 0


# The estimator of a user's `Draws`.

_profile, _merged = jax.jit(profile_of), jax.jit(Profile().merge)
_MOST_STEPS = 2**53
# The log of the number of orders in which a batch's values could have come, from which an equal batch is no chance.
_NO_COINCIDENCE = 30


@dataclass(frozen=True, kw_only=True)
class DrawPlan(Plan):
    """A fault of `draws` is blamed on a line of `file`."""

    traits: Traits
    known: ExactReference
    draws: Draws
    file: str | None
    may_have_proposal = False

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        request.choice.check(self.traits)
        estimator = _Estimator(self, fold_in(key_data, SAMPLING), request.settings)
        return self.ran(draw_and_judge(estimator, request)[0], _DrawDetails(estimator))

    def batch(self, key_data: np.ndarray, first: int, device: Device) -> np.ndarray:
        """A row of logs and a row of steps, for the draws from number `first` on."""
        size = self.draws.batch_size
        with jax.default_device(device), blaming(self.file):
            drawn = self.draws.draw(as_keys(fold_in(key_data, first + np.arange(size))))
        logs, steps = drawn if isinstance(drawn, tuple) and len(drawn) == 2 else (drawn, 1)
        try:
            logs, steps = np.asarray(logs), np.broadcast_to(np.asarray(steps, float), size)
        except (TypeError, ValueError):
            raise self.fault(f"must return logs, or logs and steps, each as {size:,} numbers") from None
        check_array(logs, (size,), f"The logs that the method {self.method!r} draws")
        for index in np.flatnonzero(~(logs < math.inf))[:1]:
            raise self.fault(f"gave {logs[index]} as the log of draw number {first + index:,}")
        if not np.all((steps >= 0) & (steps < _MOST_STEPS / size)):
            raise self.fault("gave a number of steps that is negative, too large or NaN")
        return np.stack([logs, np.ceil(steps)])

    def fault(self, what: str) -> InputError:
        return InputError(f"The method {self.method!r} {what}.")


class _Estimator(JobEstimator):
    def __init__(self, plan: DrawPlan, key_data: np.ndarray, settings: Settings) -> None:
        self.traits, self.known, self._size = plan.traits, [plan.known], plan.draws.batch_size
        # Small batches say that draws are dear.
        self.pace = Pace("draws", first_look=min(max(10 * self._size, 100), 10_000), most_growth=10)
        self._plan, self._key_data, self._devices = plan, key_data, settings.local_devices
        self._count = self._hits = self._steps = 0
        self._profile: WeightProfile | None = None
        self._last = np.zeros(0)

    @property
    def count(self) -> int:
        return self._count

    def batches(self, first: int, end: int) -> list[np.ndarray]:
        """The next ones, a batch on each device, of which the last may go beyond `end`."""
        name, numbers = f"drawing with {self._key_data.tolist()}", range(first, end, self._size)
        return next_jobs(name, partial(self._plan.batch, self._key_data), numbers, self._devices)

    def _round(self, count: int) -> None:
        for logs, steps in self.batches(self._count, count):
            self._refuse_repeat(logs)
            number = self._count + np.arange(self._size)
            present = number < count
            logs = np.where(present, logs, ZERO)
            found = _profile(logs, np.full(self._size, ZERO), present, number)
            self._profile = found if self._profile is None else _merged(self._profile, found)
            self._count += int(present.sum())
            self._hits += int(np.sum(logs > ZERO))
            self._steps += int(steps[present].sum())

    def _refuse_repeat(self, logs: np.ndarray) -> None:
        """A function with a fixed seed of its own gives one batch over and over, and an interval far too narrow."""
        if np.array_equal(logs, self._last) and _log_orders(logs) >= _NO_COINCIDENCE:
            raise self._plan.fault("gave the same batch twice. Each value must come from its own key")
        self._last = logs

    def samples(self) -> list[Sample]:
        # Work that was given as 0 must not leave a run without a limit.
        tally = Tally._make(map(np.array, (self._count, self._hits, 0, 0, max(self._steps, self._count))))
        return [profiled_sample(tally, jax.device_get(self._profile))]


def _log_orders(values: np.ndarray) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return math.lgamma(len(values) + 1) - sum(math.lgamma(count + 1) for count in counts)


class _DrawDetails(Details):
    def __init__(self, estimator: _Estimator) -> None:
        super().__init__()
        self._estimator = estimator

    def weights(self, paths: int) -> Weights:
        batches, count = [], 0
        while count < paths:
            batches += (new := self._estimator.batches(count, paths))
            count += sum(batch.shape[1] for batch in new)
        logs, steps = np.concatenate(batches, axis=1)[:, :paths]
        return Weights(logs, np.full(paths, math.nan), steps.astype(np.int64))
