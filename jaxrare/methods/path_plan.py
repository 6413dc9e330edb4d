"""Importance sampling: learning a proposal, sampling it on fresh paths, and judging them, for one replication or a
batch.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxrare.hardware.clock import Clock
from jaxrare.methods.plan import MISSED, Details, Iteration, Learned, Learnt, Plan, Run, Trial, Weights, need_of
from jaxrare.methods.sources import Sampled
from jaxrare.numerics.logs import LN10
from jaxrare.numerics.moments import WeightMoments
from jaxrare.numerics.seeds import LEARNING, PILOT, PROBING, SAMPLING
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.chunk import Tally
from jaxrare.paths.collectors import Latest, Profile, SlopedProfile
from jaxrare.paths.runner import PILOT_PATHS, Runner, Settings, batch_of_one, member
from jaxrare.paths.sampler import Sampler
from jaxrare.paths.single_steps import MOST_PATHS, SingleSteps, single_steps
from jaxrare.runtime.budget import SIDE_WORK, Budget
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.progress import Show
from jaxrare.trust.checks import OK, UNRELIABLE, Search
from jaxrare.trust.intervals import Sample, profiled_sample
from jaxrare.trust.outcome import draw_and_judge
from jaxrare.trust.request import IntervalChoice, Request
from jaxrare.trust.stopping import PLAIN_STEP, Estimator, Pace, Stopping, Traits
from jaxrare.trust.verdict import ExactReference

_BLOCK = 2**17

# A pilot's most paths, steps of a path, and steps in all.
_PILOT_PATHS, _PILOT_STEPS, _PILOT_WORK = 10**7, 20_000, 2.5e7
# The shares of a time limit for learning, for a pilot's sample, and for finding the exact variance.
_LEARNING_SHARE, _PILOT_SHARE, _REFERENCE_SHARE = 0.4, 0.2, 0.3


class Replay(NamedTuple):
    """The run was member `number` of this batch."""

    samplers: Callable[[], Sampler]
    key_data: np.ndarray
    number: int
    settings: Settings
    extra_steps: int
    slopes: tuple[WeightMoments, np.ndarray] | None
    source: Callable[[], Sampled]


class PathDetails(Details):
    def __init__(self, proposal: Callable[[], Learnt], replay: Replay) -> None:
        super().__init__(proposal, replay.source)
        self.replay, self.extra_steps = replay, replay.extra_steps

    def slopes(self) -> tuple[WeightMoments, np.ndarray] | None:
        return self.replay.slopes

    def weights(self, paths: int) -> Weights:
        sampler, key_data = member((self.replay.samplers(), self.replay.key_data), self.replay.number)
        blocks = weights_by_block(sampler, key_data, self.replay.settings, Clock(), paths)
        log_weights, log_ratios, steps = map(np.concatenate, zip(*blocks, strict=True))
        return Weights(log_weights, log_ratios, steps - self.extra_steps)


def weights_by_block(
    sampler: Sampler, key_data: np.ndarray, settings: Settings, clock: Clock, paths: int
) -> Iterator[Weights]:
    runner = Runner(batch_of_one(sampler), Latest(_BLOCK), key_data[None], settings, clock, planned=paths)
    for first in range(0, paths, _BLOCK):
        runner.run(min(first + _BLOCK, paths))
        yield Weights(*(column[0, : runner.paths - first] for column in runner.summary[1:]))


class IterationInfo(NamedTuple):
    """One iteration of learning: the proposal that it gave, and the sample that it learned from."""

    entries: np.ndarray
    sample: Sample
    note: str | None = None
    support_lost: bool = False


class Drawn(NamedTuple):
    """A batch's whole sample, in place of the `Runner` that would have drawn it."""

    paths: int
    tally: Tally
    summary: Any
    key_data: np.ndarray


class Batch(NamedTuple):
    """Each update with the number of its key, and the sample that was drawn after them."""

    updates: Iterable[tuple[int, IterationInfo]]
    drawn: Drawn


@dataclass(frozen=True, kw_only=True)
class PathPlan(Plan):
    """A proposal is a vector of `entries`, whose meaning is the subclass's. These are the ones to start from.

    `max_steps` raises the default limit on a path's length. A `problem` is the table that the sampler runs on.
    `step_work` is that of a step in rough nanoseconds, and a step of the learner's costs `learning_cost` times as much.
    """

    traits: Traits = field(default_factory=Traits)
    entries: np.ndarray = field(default_factory=lambda: np.zeros(1))
    max_steps: int = 0
    problem: Any = None
    step_work: float = PLAIN_STEP
    learning_cost: float = 1.0
    # Whether a user wrote its sampler.
    is_users: bool = False
    # The share of the time left after which sampling stops, if checks follow it.
    drawing_time: ClassVar[float] = 0.95
    takes_one_step: ClassVar[bool] = False

    @abstractmethod
    def samplers(self, entries: np.ndarray, clock: Clock) -> Sampler:
        """A batch, with a member for each row of `entries`."""

    @abstractmethod
    def reference(self, entries: np.ndarray, budget: Budget) -> ExactReference:
        """What can be said exactly of this proposal."""

    def reference_of_each(self, entries: np.ndarray, budget: Budget) -> list[ExactReference]:
        """For each row of `entries`."""
        return [self.reference(each, replace(budget)) for each in entries]

    def samplers_for(self, entries: np.ndarray, request: Request, known: ExactReference) -> Sampler:
        """The `samplers`, or faster ones with the same law if the request's sample is large enough to pay for them."""
        return self.samplers(entries, request.clock)

    def in_one_call(self, key_data: np.ndarray, count: int, request: Request) -> "Batch | None":
        """A batch's learning and its sample, if the plan can have them at once."""
        return None

    def updates(
        self, key_data: np.ndarray, count: int, settings: Settings, clock: Clock
    ) -> Iterator[tuple[int, IterationInfo]]:
        """For the first `count` keys, each update with the number of its key."""
        return iter(())

    def searches(self, entries: np.ndarray, key_data: np.ndarray, request: Request) -> list[Search]:
        """The checks for a part of the event that a batch's samples miss."""
        return []

    @property
    def log_known_bound(self) -> float:
        """No weight exceeds it."""
        return 0.0 if self.traits.counts_hits else math.inf

    def log_bound(self, entries: np.ndarray, thorough: bool) -> float:
        """The same, where finding it may take work."""
        return self.log_known_bound

    def recounted(self, sample: Sample, key_data: np.ndarray) -> Sample:
        """For a method whose estimate is not the plain mean of its weights."""
        return sample

    def proposal(self, entries: np.ndarray) -> Learnt:
        return None

    def explaining(self) -> AbstractContextManager[None]:
        """Within this, an invalid path is reported in the model's own terms."""
        return nullcontext()

    def source(self, entries: np.ndarray, settings: Settings) -> Sampled:
        sampler = member(jax.device_get(self.samplers(entries[None], Clock())), 0)
        return Sampled(sampler, settings, self.step_work, self.problem, self.is_users)

    def details(self, entries: np.ndarray, replay: Replay) -> Details:
        return PathDetails(partial(self.proposal, entries), replay)

    def learning_warnings(self, history: list[Iteration]) -> list[str]:
        return [each.note for each in history if each.note][:1]

    def _decided(self, value: float) -> Run:
        return replace(super()._decided(value), details=Details(partial(self.proposal, self.entries)))

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        return self._sampled(key_data[None], 1, request)[0][0]

    def replicate(self, key_data: np.ndarray, count: int, request: Request) -> list[Run]:
        with jax.enable_x64():
            return self._sampled(key_data, count, self._with_search(request))[0]

    def _sampled(self, key_data: np.ndarray, count: int, request: Request) -> tuple[list[Run], np.ndarray]:
        """The runs, and the entries that they sampled."""
        request = replace(request, settings=request.settings.at_least(self.max_steps))
        request.choice.check(self.traits)
        clock, started = request.clock, request.clock.working()
        with self.explaining():
            if (batch := self.in_one_call(key_data, count, request)) is None:
                updates = self._updates_within(_LEARNING_SHARE, key_data, count, request.settings, clock)
            entries, histories = self._learned(
                batch.updates if batch else updates, len(key_data), count, request.show, request.detailed
            )
            estimator = PathEstimator(self, entries, key_data, count, request, batch.drawn if batch else None)
            learning = clock.working() - started
            outcomes = draw_and_judge(estimator, request)
        runs = []
        for index, (outcome, history) in enumerate(zip(outcomes, histories, strict=True)):
            run = replace(self.ran(outcome, self.details(entries[index], estimator.replay(index))), history=history)
            runs.append(run.warned(self.learning_warnings(history)).after_learning(learning if history else 0))
        return runs, entries

    def learned(
        self,
        key_data: np.ndarray,
        count: int,
        settings: Settings,
        clock: Clock,
        show: Show,
        share: float = _LEARNING_SHARE,
    ) -> tuple[np.ndarray, list[list[Iteration]]]:
        """A row of entries for each key, and the histories of the first `count`."""
        updates = self._updates_within(share, key_data, count, settings, clock)
        return self._learned(updates, len(key_data), count, show, detailed=True)

    def _updates_within(
        self, share: float, key_data: np.ndarray, count: int, settings: Settings, clock: Clock
    ) -> Iterator[tuple[int, IterationInfo]]:
        """Until their work has used up this share of a time limit."""
        work = clock.limit.work(share)
        for index, update in self.updates(fold_in(key_data, LEARNING), count, settings, clock):
            yield index, update
            work -= update.sample.steps * self.step_work * self.learning_cost
            if work <= 0:
                return

    def _learned(
        self, updates: Iterable[tuple[int, IterationInfo]], size: int, count: int, show: Show, detailed: bool
    ) -> tuple[np.ndarray, list[list[Iteration]]]:
        entries, histories = np.tile(self.entries, (size, 1)), [list[Iteration]() for _ in range(count)]
        for index, update in updates:
            entries[index], sample = update.entries, update.sample
            counts = sample.paths, sample.hits, sample.truncated, sample.steps
            quality = sample.log_mean / LN10, sample.rel_error, sample.effective_size, update.support_lost
            proposal = partial(self.proposal, update.entries) if detailed else Details().proposal
            histories[index].append(Iteration(*counts, *quality, update.note, proposal))
            effective = f"effective sample size {sample.effective_size:,.0f}"
            show(f"learning: iteration {len(histories[index])}, {effective}", None)
        return entries, histories

    def learn(self, key_data: np.ndarray, settings: Settings, clock: Clock, show: Show) -> Learned:
        self._check_learnable()
        with jax.enable_x64(), self.explaining():
            (entries,), (history,) = self.learned(key_data[None], 1, settings, clock, show, math.inf)
        return Learned(self.proposal(entries), history)

    def _check_learnable(self) -> None:
        if self.certain is not None:
            raise InputError(f"The answer is exactly {self.certain:g}, so there is nothing to learn.")

    def pilot(self, key_data: np.ndarray, request: Request) -> Trial:
        return self.piloted(key_data, request, lambda pilot, entries: self.run(key_data, request))

    def piloted(self, key_data: np.ndarray, request: Request, finish: Callable[[Run, np.ndarray], Run]) -> Trial:
        """`finish` is given the pilot's run, and the entries that it sampled."""
        settings = replace(request.settings, max_steps=min(request.settings.max_steps, _PILOT_STEPS))
        steps = min(_PILOT_WORK, request.clock.limit.work(_PILOT_SHARE) / self.step_work)
        rule, choice = Stopping(_PILOT_PATHS, 0.1, None, steps), IntervalChoice(0.95)
        short = Request(rule, choice, settings, request.clock, request.show, search=request.search)
        (pilot,), (entries,) = self._sampled(fold_in(key_data[None], PILOT), 1, short)
        return trial_of(pilot, self.step_work, request, partial(finish, pilot, entries))


def trial_of(pilot: Run, step_work: float, request: Request, finish: Callable[[], Run]) -> Trial:
    outcome = pilot.outcome
    need = need_of(request, outcome.width, outcome.sample.steps * step_work)
    trouble = "was too slow" if need > 1 else None
    if outcome.verdict != OK:
        trouble = f"was {outcome.verdict}" if outcome.sample.hits else "had no hit"
        need = max(need, 1) * (1000 if outcome.verdict == UNRELIABLE else 10)
    trouble = MISSED if outcome.lacks_a_part else trouble
    return Trial(pilot.method, trouble, need, finish, sample=outcome.sample)


class PathEstimator(Estimator):
    """For a batch with a row of `entries` and a key for each member, of which the first `count` are wanted."""

    pace = Pace("paths", first_look=10_000, most_growth=10, pilot=PILOT_PATHS)

    def __init__(
        self,
        plan: PathPlan,
        entries: np.ndarray,
        key_data: np.ndarray,
        count: int,
        request: Request,
        drawn: Drawn | None = None,
    ) -> None:
        clock = request.clock
        self._plan, self._entries, self._request, self.traits = plan, entries, request, plan.traits
        self.pace = self.pace._replace(step_work=plan.step_work)
        self.known = plan.reference_of_each(entries[:count], clock.limit.budget(_REFERENCE_SHARE, SIDE_WORK))
        self.known = [replace(known, log_bound=min(known.log_bound, plan.log_known_bound)) for known in self.known]
        if any(known.rel_error is None for known in self.known) and not request.choice.is_guaranteed:
            self.searches = plan.searches(entries, fold_in(key_data, PROBING), request)
            self.drawing_time = plan.drawing_time
        self._runner = drawn or self._new_runner(key_data, count)

    @cached_property
    def _samplers(self) -> Sampler:
        return self._plan.samplers_for(self._entries, self._request, self.known[0])

    def _new_runner(self, key_data: np.ndarray, count: int) -> Runner | SingleSteps:
        request, sampled, collector = self._request, self._samplers, Profile()
        if request.scores is not None:
            scorable = request.scores.scorable(member(jax.device_get(sampled), 0), self._plan.problem)
            sampled, collector = batch_of_one(scorable), SlopedProfile()
        keys, wanted = fold_in(key_data, SAMPLING), np.arange(len(key_data)) < count
        settings, rule = request.settings, request.rule
        full = partial(Runner, sampled, collector, keys, settings, request.clock, planned=rule.paths, active=wanted)
        may_be_few = rule.rel_error is not None or (rule.paths or math.inf) <= MOST_PATHS
        is_plain = request.scores is None and settings.chunk_size is None and settings.devices is None
        if self._plan.takes_one_step and may_be_few and is_plain:
            return single_steps(sampled, keys, request.clock, full)
        return full()

    @property
    def count(self) -> int:
        return self._runner.paths

    def extend(self, count: int, deadline: float, report: Callable[[], None]) -> None:
        if not isinstance(self._runner, Drawn):
            self._runner.run(count, deadline, report)

    def samples(self) -> list[Sample]:
        def sample(index: int) -> Sample:
            plain = profiled_sample(member(self._runner.tally, index), member(self._runner.summary, index))
            return self._plan.recounted(plain, self._runner.key_data[index])

        return [sample(index) for index in range(len(self.known))]

    def log_bound(self, index: int, thorough: bool) -> float:
        return self._plan.log_bound(self._entries[index], thorough)

    def replay(self, index: int) -> Replay:
        problem, slopes = self._plan.problem, None
        if self._request.scores is not None:
            slopes = member((self._runner.summary.moments, self._runner.summary.slopes), index)
        # Drawing the start from a distribution is a step of the engine, but no transition of the chain.
        extra_steps = int(problem is not None and problem.random_start)
        settings = self._request.settings
        source = partial(self._plan.source, self._entries[index], settings)
        return Replay(lambda: self._samplers, self._runner.key_data, index, settings, extra_steps, slopes, source)
