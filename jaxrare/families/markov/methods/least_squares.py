"""A log-linear tilt of a model's rules, learned by least squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxrare.families.markov.analysis.lookahead import lookahead
from jaxrare.families.markov.learning.least_squares import FitInfo, TiltLearning, first_fit, sampler_with, vector_of
from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner, learned_plan, steered_question
from jaxrare.families.markov.methods.rule_plan import TILTS, LearnedRulePlan
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.samplers.log_linear import log_linear
from jaxrare.families.markov.samplers.summing import Inside
from jaxrare.methods.path_plan import IterationInfo, trial_of
from jaxrare.methods.plan import Run, Trial
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.status import HIT
from jaxrare.runtime.options import option, whole
from jaxrare.runtime.peers import passed
from jaxrare.trust.checks import MARKOV, NO_HIT, NO_TIME, OK, NotRun, Search, Unseen
from jaxrare.trust.intervals import Sample, sample_of
from jaxrare.trust.keys import PILOT
from jaxrare.trust.request import Request

# Learning has failed if no disjunct's last sample had this many effective paths.
_FEWEST_EFFECTIVE = 10
# With this error per path, the goal should take no more than this many times the paths that the error implies.
_GOOD_ERROR, _LEEWAY = 5, 6


@dataclass(frozen=True, kw_only=True)
class TiltedPlan(LearnedRulePlan):
    learning: TiltLearning
    drawing_time = 0.85

    def in_phases(self, inside: Inside) -> None:
        return None

    def searches(self, entries: np.ndarray, key_data: np.ndarray, request: Request) -> list[Search]:
        searches = super().searches(entries, key_data, request)
        if not self.learning.sampler.has_bound:
            return searches

        def look(samples: Sequence[Sample], widths: Sequence[float]) -> list[Unseen | NotRun]:
            return [
                self._other_times(entries[row], key_data[row], sample, request) for row, sample in enumerate(samples)
            ]

        return [Search(CLOCK_SHIFTS, look, is_required=True), *searches]

    def _other_times(
        self, entries: np.ndarray, key_data: np.ndarray, sample: Sample, request: Request
    ) -> Unseen | NotRun:
        if not sample.hits:
            return NO_HIT
        found, longest = (list[Hits](), list[Hits]()), 1000 + 10 * sample.steps // sample.paths
        for disjunct, coefficients in enumerate(sampler_with(self.learning.sampler, entries).coefficients):
            for shift, paths in enumerate(found):
                if passed(request.clock.deadline):
                    return NO_TIME
                fit, key = first_fit(np.asarray(coefficients)), fold_in(key_data, 2 * disjunct + shift)
                step, arguments, static = self.learning.call(fit, disjunct, key, longest, shift, request.settings)
                followed = jax.device_get(request.clock.call(step, *arguments, **static))[1].paths
                paths.append(Hits(np.where(followed.status == HIT, followed.log_ratio, ZERO), followed.left))
        return missed_times(*found, sample.log_mean, "the method 'projection'")

    def pilot(self, key_data: np.ndarray, request: Request) -> Trial:
        """Nothing more is compiled if the learning has failed."""
        clock, keys = request.clock, fold_in(fold_in(key_data[None], PILOT), PILOT)
        with self.explaining():
            (entries,), (history,) = self.learned(keys, 1, request.settings, clock, request.show)
        learned = replace(self, entries=entries, learner=None)

        def finish(pilot: Run | None = None, entries: object = None) -> Run:
            return replace(learned.run(key_data, request), history=history)

        latest = history[-self.learning.sampler.ahead.disjuncts :]
        if max((each.effective_sample_size for each in latest), default=0) < _FEWEST_EFFECTIVE:
            return Trial(self.method, "got stuck", math.inf, finish)
        if passed(clock.deadline):
            return Trial(self.method, "left no time to compile its sampler", math.inf, finish)
        goal, disjuncts = request.rule.rel_error, self.learning.sampler.ahead.disjuncts
        # A disjunct whose paths have no hit has an error of NaN.
        error = max(np.nan_to_num(each.rel_error_per_path) for each in history[-3 * disjuncts :])
        if goal is None or error > _GOOD_ERROR:
            return learned.piloted(key_data, request, finish)
        # The checks cost as much as the sample, so the run is its own pilot, unless it takes far longer than it should.
        paths = _LEEWAY * max((2 * error / goal) ** 2, 10_000)
        steps = paths * max(each.steps / each.paths for each in latest)
        rule = replace(request.rule, paths=request.rule.paths or 10**15, work=steps)
        run = replace(learned.run(key_data, replace(request, rule=rule)), history=history)
        if run.outcome.stopped_by == "work_limit":
            return trial_of(run, self.step_work, request, finish)._replace(trouble="was erratic")
        trial = trial_of(run, self.step_work, request, lambda: run)._replace(is_final=True)
        return trial._replace(trouble=None) if run.outcome.verdict == OK else trial


@dataclass(frozen=True)
class LeastSquares(ChainPlanner):
    """Tilts each transition by what it does to the variables and the gap, with coefficients that depend on the time
    left and are learned by regression. For a model that drifts, such as one that ages or uses something up.
    """

    name = "least-squares"
    takes_proposal = True
    lists_states = False
    iterations: int | None = option(None, whole())
    paths: int = option(1024, whole(16, 10**6))

    def takes_share(self, model: Chain | Rules) -> bool:
        return False

    def plan(self, job: ChainJob) -> TiltedPlan:
        rules, reach = steered_question(self.name, job)
        sampler = log_linear(lookahead(self.name, rules, reach, curved=False), reach)
        learning = TiltLearning(sampler, self.iterations, self.paths)
        build, learner = partial(sampler_with, sampler), partial(learning, report=_iteration_info)
        plan = learned_plan(self.name, job, TILTS, vector_of(sampler), build, learner)
        traits = plan.traits._replace(better="the method 'projection' or 'ensemble', or a larger option paths")
        return TiltedPlan(**vars(replace(plan, traits=traits, step_work=sampler.ahead.step_work)), learning=learning)


def _iteration_info(entries: np.ndarray, info: FitInfo) -> IterationInfo:
    return IterationInfo(entries, sample_of(info, info.moments))


# The search for hits at times at which a sample has none.
#
# Under a long time bound, a learned proposal may make all paths leave at about one time, and miss all others. Shifting
# its clock moves that moment. If the shifted paths find weight at times which the proposal itself all but never
# reaches, the sample lacks that part.

CLOCK_SHIFTS = "clock shifts"
# The proposal's own times are all but this share of its hits at either end.
_OUTLYING = 0.005
# In units of the estimate. Capped weights give a lower bound too, and one with less noise.
_CAPS = np.array([3, 10, 30, np.inf])


class Hits(NamedTuple):
    """For each path: the log of its weight, and the share of the time bound that was left at its end."""

    log_weights: np.ndarray
    left: np.ndarray


def missed_times(own: list[Hits], shifted: list[Hits], log_estimate: float, better: str) -> Unseen:
    """The lists have paths for each disjunct of the target."""
    excess, variance = np.zeros(len(_CAPS)), np.zeros(len(_CAPS))
    for mine, theirs in zip(own, shifted, strict=True):
        if not np.any(hit := mine.log_weights > ZERO):
            continue
        latest, earliest = np.quantile(mine.left[hit], [_OUTLYING, 1 - _OUTLYING])
        seen, found = (
            ((paths.left < latest) | (paths.left > earliest))
            * np.exp(np.minimum(paths.log_weights - log_estimate, 100))
            for paths in (mine, theirs)
        )
        capped = np.minimum(found, _CAPS[:, None])
        excess += capped.mean(axis=1) - seen.mean()
        variance += capped.var(axis=1) / len(found) + seen.var() / len(seen)
    share = max(float(excess[-1]), 0.0)
    warning = (
        f"The proposal hits the target only within a part of the time bound. With its clock shifted, hits at other "
        f"times are worth at least {share:.2g} times the estimate, and the interval knows nothing of them. "
        f"Use {better}."
    )
    return Unseen(share, max(share / MARKOV, float(np.max(excess - 3 * np.sqrt(variance)))), warning)
