"""The estimator whose draws are the weights of paths."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxrare.engine.chunk import Tally
from jaxrare.engine.profile import Profile
from jaxrare.engine.runner import PILOT_PATHS, Runner, batch_of_one, member
from jaxrare.engine.sampler import Sampler
from jaxrare.engine.single_steps import MOST_PATHS, SingleSteps, single_steps
from jaxrare.engine.slopes import SlopedProfile
from jaxrare.methods.paths.replay import Replay
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.scores import Scorable
from jaxrare.trust.estimator import Estimator, Pace
from jaxrare.trust.keys import PROBING, SAMPLING
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample, profiled_sample

if TYPE_CHECKING:
    from jaxrare.methods.paths.plan import PathPlan


class Drawn(NamedTuple):
    """A batch's whole sample, in place of the `Runner` that would have drawn it."""

    paths: int
    tally: Tally
    summary: Any
    words: np.ndarray


class PathEstimator(Estimator):
    """For a batch with a row of `entries` and a key for each member, of which the first `count` are wanted."""

    pace = Pace("paths", first_look=10_000, most_growth=10, pilot=PILOT_PATHS)

    def __init__(
        self,
        plan: "PathPlan",
        entries: np.ndarray,
        words: np.ndarray,
        count: int,
        request: Request,
        drawn: Drawn | None = None,
    ) -> None:
        clock = request.clock
        self._plan, self._entries, self._request, self.traits = plan, entries, request, plan.traits
        self.pace = self.pace._replace(step_cost=plan.step_cost)
        self.known = plan.knowledge_of_each(entries[:count], clock.share(0.3))
        self.known = [replace(known, log_bound=min(known.log_bound, plan.log_known_bound)) for known in self.known]
        if any(known.rel_error is None for known in self.known) and not request.choice.is_guaranteed:
            self.searches = plan.searches(entries, fold_in(words, PROBING), request)
            self.drawing_time = plan.drawing_time
        self._runner = drawn or self._new_runner(words, count)

    @cached_property
    def _samplers(self) -> Sampler:
        return self._plan.samplers_for(self._entries, self._request, self.known[0])

    def _new_runner(self, words: np.ndarray, count: int) -> Runner | SingleSteps:
        request, sampled, collector = self._request, self._samplers, Profile()
        if request.differences is not None:
            scoring = request.differences.scoring(member(jax.device_get(sampled), 0), self._plan.problem)
            sampled, collector = batch_of_one(Scorable(scoring)), SlopedProfile()
        keys, wanted = fold_in(words, SAMPLING), np.arange(len(words)) < count
        settings, rule = request.settings, request.rule
        full = partial(Runner, sampled, collector, keys, settings, request.clock, planned=rule.paths, active=wanted)
        may_be_few = rule.rel_error is not None or (rule.paths or math.inf) <= MOST_PATHS
        is_plain = request.differences is None and settings.chunk_size is None and settings.devices is None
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
            return self._plan.recounted(plain, self._runner.words[index])

        return [sample(index) for index in range(len(self.known))]

    def log_bound(self, index: int, thorough: bool) -> float:
        return self._plan.log_bound(self._entries[index], thorough)

    def replay(self, index: int) -> Replay:
        problem, slopes = self._plan.problem, None
        if self._request.differences is not None:
            slopes = member((self._runner.summary.moments, self._runner.summary.slopes), index)
        # Drawing the start from a distribution is a step of the engine, but no transition of the chain.
        extra_steps = int(problem is not None and problem.random_start)
        return Replay(lambda: self._samplers, self._runner.words, index, self._request.settings, extra_steps, slopes)
