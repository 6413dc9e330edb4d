"""The plan of a log-linear proposal: that of any learned one, with a check of its own for a long time bound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxrare.learning.least_squares import first_fit
from jaxrare.learning.tilts import TiltLearning, sampler_with
from jaxrare.methods.paths.learned_rules import LearnedRulePlan
from jaxrare.methods.paths.plan import trial_of
from jaxrare.methods.plan import Trial
from jaxrare.methods.run import Run
from jaxrare.models.status import HIT
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.summing import Inside
from jaxrare.runtime.peers import agreed, passed, time_left
from jaxrare.trust.checks import NO_HIT, NO_TIME, OK, NotRun, Search, Unseen
from jaxrare.trust.keys import PILOT
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample
from jaxrare.trust.timing import CLOCK_SHIFTS, Hits, missed_times

# Learning has failed if no way's last sample had this many effective paths.
_FEWEST_EFFECTIVE = 10
# With this error per path, the goal should take no more than this many times the paths that the error implies.
_GOOD_ERROR, _LEEWAY = 5, 6


@dataclass(frozen=True, kw_only=True)
class TiltedPlan(LearnedRulePlan):
    learning: TiltLearning
    pilot_time, drawing_time, step_cost = 0.15, 0.85, 3

    def in_phases(self, inside: Inside) -> None:
        return None

    def searches(self, entries: np.ndarray, words: np.ndarray, request: Request) -> list[Search]:
        searches = super().searches(entries, words, request)
        if not self.learning.sampler.has_bound:
            return searches

        def look(samples: Sequence[Sample], widths: Sequence[float]) -> list[Unseen | NotRun]:
            return [self._other_times(entries[row], words[row], sample, request) for row, sample in enumerate(samples)]

        return [Search(CLOCK_SHIFTS, look, is_required=True), *searches]

    def _other_times(self, entries: np.ndarray, words: np.ndarray, sample: Sample, request: Request) -> Unseen | NotRun:
        if not sample.hits:
            return NO_HIT
        found, longest = (list[Hits](), list[Hits]()), 1000 + 10 * sample.steps // sample.paths
        for way, coefficients in enumerate(sampler_with(self.learning.sampler, entries).coefficients):
            for shift, paths in enumerate(found):
                if passed(request.clock.deadline):
                    return NO_TIME
                fit, key = first_fit(np.asarray(coefficients)), fold_in(words, 2 * way + shift)
                step, arguments, static = self.learning.call(fit, way, key, longest, shift, request.settings)
                followed = jax.device_get(request.clock.call(step, *arguments, **static))[1].paths
                paths.append(Hits(np.where(followed.status == HIT, followed.log_ratio, ZERO), followed.left))
        return missed_times(*found, sample.log_mean, "the method 'projection'")

    def pilot(self, words: np.ndarray, request: Request, last: bool) -> Trial:
        """Nothing more is compiled if the learning has failed."""
        clock, keys = request.clock, fold_in(fold_in(words[None], PILOT), PILOT)
        with self.explaining():
            (entries,), (history,) = self.learned(keys, 1, request.settings, clock, clock.share(0.55), request.show)
        learned = replace(self, entries=entries, learner=None)

        def finish(pilot: Run | None = None, entries: object = None) -> Run:
            return replace(learned.run(words, request), history=history)

        latest = history[-self.learning.sampler.ahead.ways :]
        if max((each.effective_sample_size for each in latest), default=0) < _FEWEST_EFFECTIVE:
            return Trial(self.method, "got stuck", math.inf, finish)
        if time_left(clock.deadline) < agreed(clock.longest_compilation) / 2:
            return Trial(self.method, "left no time to compile its sampler", math.inf, finish)
        goal, ways = request.rule.rel_error, self.learning.sampler.ahead.ways
        # A way whose paths have no hit has an error of NaN.
        error = max(np.nan_to_num(each.rel_error_per_path) for each in history[-3 * ways :])
        if goal is None or error > _GOOD_ERROR:
            return learned._piloted(words, request, finish)
        # The checks cost as much as the sample, so the run is its own pilot, unless it takes far longer than it should.
        paths = _LEEWAY * max((2 * error / goal) ** 2, 10_000)
        steps = paths * max(each.steps / each.paths for each in latest)
        rule = replace(request.rule, paths=request.rule.paths or 10**15, work=steps)
        run = replace(learned.run(words, replace(request, rule=rule)), history=history)
        if run.outcome.stopped_by == "work_limit":
            return trial_of(run, request, finish)._replace(trouble="was erratic")
        trial = trial_of(run, request, lambda: run)._replace(is_final=True)
        return trial._replace(trouble=None) if run.outcome.verdict == OK else trial
