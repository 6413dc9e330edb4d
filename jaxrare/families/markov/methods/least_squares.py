"""A log-linear tilt of a model's rules, learned by least squares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxrare.families.markov.analysis.lookahead import lookahead
from jaxrare.families.markov.learning.least_squares import (
    FitInfo,
    Followed,
    TiltLearning,
    sampler_with,
    vector_of,
)
from jaxrare.families.markov.methods.planner import ChainJob, ChainPlanner, learned_plan, steered_question
from jaxrare.families.markov.methods.rule_plan import TILTS, LearnedRulePlan
from jaxrare.families.markov.samplers.log_linear import LogLinear, log_linear
from jaxrare.families.markov.samplers.summing import Inside
from jaxrare.methods.path_plan import IterationInfo, trial_of
from jaxrare.methods.plan import Iteration, Run, Trial
from jaxrare.numerics.logs import LN10, ZERO
from jaxrare.numerics.seeds import PILOT
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.status import HIT
from jaxrare.runtime.options import option, whole
from jaxrare.runtime.peers import passed
from jaxrare.trust.checks import MARKOV, NO_HIT, NO_TIME, OK, NotRun, Search, Unseen
from jaxrare.trust.intervals import Sample, sample_of
from jaxrare.trust.outcome import report_rough_value
from jaxrare.trust.request import Request

# Learning has failed if no disjunct's last sample had this many effective paths.
_FEWEST_EFFECTIVE = 10
# With this error per path, the goal should take no more than this many times the paths that the error implies.
_GOOD_ERROR, _LEEWAY = 5, 6
CLOCK_SHIFTS, DIRECT_TILT = "clock shifts", "direct tilt"
_OTHER_PROPOSALS = {CLOCK_SHIFTS: "With its clock shifted", DIRECT_TILT: "With a tilt by the distance alone"}
# In units of the estimate. Capped weights give a lower bound too, and one with less noise.
_CAPS = np.array([0.1, 1, 3, 10, 30, np.inf])
OtherPaths = Callable[[LogLinear, int, np.ndarray, int, Request], Followed]


@dataclass(frozen=True, kw_only=True)
class TiltedPlan(LearnedRulePlan):
    learning: TiltLearning
    drawing_time = 0.85

    def in_phases(self, inside: Inside) -> None:
        return None

    def searches(self, entries: np.ndarray, key_data: np.ndarray, request: Request) -> list[Search]:
        """Such a proposal can settle on one way to the event, or one time for it. Others look for the rest."""

        def search(name: str, keys: np.ndarray, paths_of: OtherPaths) -> Search:
            def look(samples: Sequence[Sample], widths: Sequence[float]) -> list[Unseen | NotRun]:
                each = zip(entries, keys, samples, strict=False)
                return [self._compared(name, paths_of, *row, request) for row in each]

            return Search(name, look, is_required=True)

        searches = [search(DIRECT_TILT, fold_in(key_data, 0), self.learning.direct_paths)]
        if self.learning.sampler.has_bound:
            searches.append(search(CLOCK_SHIFTS, fold_in(key_data, 1), self.learning.shifted_paths))
        return searches + super().searches(entries, key_data, request)

    def _compared(
        self,
        name: str,
        paths_of: OtherPaths,
        entries: np.ndarray,
        key_data: np.ndarray,
        sample: Sample,
        request: Request,
    ) -> Unseen | NotRun:
        if not sample.hits:
            return NO_HIT
        own, longest = sampler_with(self.learning.sampler, entries), 1000 + 10 * sample.steps // sample.paths
        log_largest, unseen = sample.log_mean + math.log(sample.largest_share * sample.paths), list[np.ndarray]()
        for disjunct, log_share in enumerate(own.log_shares):
            if passed(request.clock.deadline):
                return NO_TIME
            paths = paths_of(own, disjunct, fold_in(key_data, disjunct), longest, request)
            # The sample would have given such a path a larger weight than any that it has.
            is_unseen = (paths.status == HIT) & (paths.log_ratio - paths.log_density - log_share > log_largest)
            unseen.append(np.where(is_unseen, paths.log_ratio, ZERO) - sample.log_mean)
        return unseen_part(unseen, _OTHER_PROPOSALS[name])

    def pilot(self, key_data: np.ndarray, request: Request) -> Trial:
        """Nothing more is compiled if the learning has failed."""
        clock, keys = request.clock, fold_in(fold_in(key_data[None], PILOT), PILOT)
        with self.explaining():
            (entries,), (history,) = self.learned(keys, 1, request.settings, clock, request.show)
        learned = replace(self, entries=entries, learner=None)

        def finish(pilot: Run | None = None, entries: object = None) -> Run:
            return replace(learned.run(key_data, request), history=history)

        latest = history[-self.learning.sampler.ahead.disjuncts :]
        if latest and self.learning.sampler.ahead.disjuncts == 1:
            report_rough_value(_sample_of(latest[0]), "learning a tilt", request)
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
        if run.outcome.stopped_by == "work_limit" and run.outcome.width > goal:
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

    def takes_share(self, is_listed: bool) -> bool:
        return False

    def plan(self, job: ChainJob) -> TiltedPlan:
        rules, reach = steered_question(self.name, job)
        sampler = log_linear(lookahead(self.name, rules, reach, curved=False), reach)
        learning = TiltLearning(sampler, self.iterations, self.paths)
        build, learner = partial(sampler_with, sampler), partial(learning, report=_iteration_info)
        plan = learned_plan(self.name, job, TILTS, vector_of(sampler), build, learner)
        traits = plan.traits._replace(better="the method 'projection' or 'ensemble', or a larger option paths")
        return TiltedPlan(**vars(replace(plan, traits=traits, step_work=sampler.ahead.step_work)), learning=learning)


def _sample_of(last: Iteration) -> Sample:
    counts = last.paths, last.hits, last.truncated, last.steps
    return Sample(*counts, last.log10_estimate * LN10, last.rel_error_per_path, last.effective_sample_size)


def _iteration_info(entries: np.ndarray, info: FitInfo) -> IterationInfo:
    return IterationInfo(entries, sample_of(info, info.moments))


def unseen_part(log_weights: list[np.ndarray], how: str) -> Unseen:
    """From some weights for each disjunct of the target, in units of the estimate."""
    means, variances = np.zeros(len(_CAPS)), np.zeros(len(_CAPS))
    for logs in log_weights:
        capped = np.minimum(np.exp(np.minimum(logs, 100)), _CAPS[:, None])
        means += capped.mean(axis=1)
        variances += capped.var(axis=1) / len(logs)
    share = float(means[-1])
    warning = (
        f"The proposal all but never takes some ways to the target. {how}, they are worth about {share:.2g} times the "
        "estimate, and the interval knows nothing of them. Use the method 'projection' or 'ensemble'."
    )
    return Unseen(share, max(share / MARKOV, float(np.max(means - 3 * np.sqrt(variances)))), warning)
