"""Learning a mixture with a component for each region in which a static model fails."""

import math
import sys
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxrare.families.static.coverage.check import Searched
from jaxrare.families.static.coverage.search import MOST_INPUTS
from jaxrare.families.static.fitting import (
    Fit,
    Target,
    Weighed,
    first_mixture,
    improved,
    points_for,
    refined,
    target_of,
)
from jaxrare.families.static.methods.coverage import StaticCoverage, coverage_of
from jaxrare.families.static.methods.fixed import StaticJob, TwistPlan, given_plan
from jaxrare.families.static.mixture import Mixture, evenly, parameters_of
from jaxrare.families.static.model import Static, form_of
from jaxrare.hardware.clock import Clock
from jaxrare.methods.plan import MISSED, Iteration, Learned, Plan, Run, Trial
from jaxrare.methods.planner import Planner
from jaxrare.numerics.logs import LN10, ZERO
from jaxrare.numerics.moments import host_moments
from jaxrare.numerics.seeds import LEARNING
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.chunk import Tally
from jaxrare.paths.runner import Settings
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.options import between, option, whole
from jaxrare.runtime.peers import passed
from jaxrare.runtime.progress import Show
from jaxrare.trust.intervals import Sample, sample_of
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR

# The components share this much equally, in case the mass of a small one was misjudged.
_EVEN_SHARE = 0.1
_NEGLIGIBLE, _MOST_NUMBERS = 1e-4, 10**8
# An error per path that no other method is likely to beat.
_GOOD_ERROR = 8
_FIRST_STEPS, _COMPLETIONS = 4, 2
# `auto` turns to another method if the mixture lacks this share of a half-width.
_LACKING = 0.2


@dataclass(frozen=True)
class RegionMixture(Planner[StaticJob]):
    """A mixture of twists, with components for each region that the search of the function's branches finds."""

    name = "mixture"
    iterations: int = option(2, whole(1, 1000))
    paths: int | None = option(None, whole(100))
    defensive: float = option(0.02, between(0, 1))

    def plan(self, job: StaticJob) -> Plan:
        size = form_of(job.model).size
        if size > MOST_INPUTS:
            raise LimitError(f"The method 'mixture' takes at most {MOST_INPUTS:,} inputs, not {size:,}. Use 'ce'.")
        if (self.paths or 0) * size > _MOST_NUMBERS:
            raise LimitError(f"The option paths times the inputs exceeds the limit of {_MOST_NUMBERS:,}.")
        return _Searching(method=self.name, job=job, options=self)


class _Prepared(NamedTuple):
    """`plan` samples what was learned in these `seconds`. Its last sample was `lacking` this share."""

    plan: TwistPlan
    history: list[Iteration]
    seconds: float
    lacking: float


@dataclass(frozen=True, kw_only=True)
class _Searching(Plan):
    """A mixture's size is known only once it is learned, so this plan makes another, which samples it."""

    job: StaticJob
    options: RegionMixture

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        prepared = self._prepared(key_data, request.settings, request.clock, request.show)
        return self._sampled(prepared, key_data, request).after_learning(prepared.seconds)

    def pilot(self, key_data: np.ndarray, request: Request) -> Trial:
        """What is learned is kept for the run. The learning's last sample is pilot enough, unless it is middling."""
        prepared = self._prepared(key_data, request.settings, request.clock, request.show)
        trial = Trial(self.method, None, 0.0, partial(self._sampled, prepared, key_data, request))
        if prepared.lacking > _LACKING * (request.rule.rel_error or DEFAULT_REL_ERROR):
            return trial._replace(trouble=MISSED, need=sys.float_info.max)
        if prepared.history[-1].rel_error_per_path < _GOOD_ERROR:
            return trial
        return prepared.plan.pilot(key_data, request)._replace(finish=trial.finish)

    def learn(self, key_data: np.ndarray, settings: Settings, clock: Clock, show: Show) -> Learned:
        with jax.enable_x64():
            prepared = self._prepared(key_data, settings, clock, show)
        return Learned(prepared.plan.proposal(prepared.plan.entries), prepared.history)

    def _sampled(self, prepared: _Prepared, key_data: np.ndarray, request: Request) -> Run:
        return replace(prepared.plan.run(key_data, request), history=prepared.history)

    def _prepared(self, key_data: np.ndarray, settings: Settings, clock: Clock, show: Show) -> _Prepared:
        model, random, started = self.job.model, np.random.default_rng(fold_in(key_data, LEARNING)), clock.working()
        show("learning: searching the function's branches", None)
        coverage, deadline = coverage_of(self.job), clock.deadline
        searched, target = coverage.valid(settings, clock), target_of(model, clock)
        with np.errstate(all="ignore"):
            parts = searched.search.parts
            fit = (
                refined(target, first_mixture(target.inputs, parts), random, _FIRST_STEPS, deadline) if parts else None
            )
            if fit is None:
                plan = self._explained(self._plan_of(self.job.proposal), "no region that a twist can serve")
                return _Prepared(plan, [], clock.working() - started, math.inf)
            fit = _completed(fit, target, coverage, searched, random, deadline)
            history = [self._iteration(fit)]
            while len(history) <= self.options.iterations and not passed(deadline):
                count = self.options.paths or min(max(10_000, 2 * points_for(fit)), 40_000)
                fit = improved(fit.proposal, target.weigh(fit.proposal, random, count)) or fit
                history.append(self._iteration(fit))
            final, sample = self._final(fit), _sample_of(fit.sample)
            lacking, _ = searched.lacking(*coverage.beyond_sample(fit.proposal, searched, sample), sample.log_mean)
        what = f"{len(final) - 1} components" if len(final) > 2 else "one component"
        plan = self._explained(self._plan_of(parameters_of(model, final)), what)
        return _Prepared(plan, history, clock.working() - started, lacking)

    def _plan_of(self, proposal: object) -> TwistPlan:
        plan = given_plan(self.method, replace(self.job, proposal=proposal))
        return replace(plan, traits=plan.traits._replace(better="the method 'splitting'"))

    def _explained(self, plan: TwistPlan, what: str) -> TwistPlan:
        return replace(plan, reason=f"{self.reason or ''} The search gave {what}.".strip())

    def _final(self, fit: Fit) -> Mixture:
        """A single twist is sampled as `ce` would sample it, and has the same closed forms."""
        mixture = fit.mixture.only(fit.mixture.shares > _NEGLIGIBLE)
        if len(mixture) == 1 and not mixture.is_spread:
            return mixture
        mixture = mixture.with_shares((1 - _EVEN_SHARE) * mixture.shares + _EVEN_SHARE / len(mixture))
        return mixture.joined(evenly(mixture.inputs, mixture.inputs.means[None]), self.options.defensive)

    def _iteration(self, fit: Fit) -> Iteration:
        return _iteration(self.job.model, fit.sample, self._final(fit))


def _completed(
    fit: Fit, target: Target, coverage: StaticCoverage, searched: Searched, random: np.random.Generator, deadline: float
) -> Fit:
    """With components for the search's particles that it leaves out, as when one was fitted between two regions."""
    for _ in range(_COMPLETIONS):
        sample = _sample_of(fit.sample)
        _, lacking = searched.lacking(*coverage.beyond_sample(fit.proposal, searched, sample), sample.log_mean)
        if not lacking or passed(deadline):
            break
        parts = [each.part._replace(subset_run=each.part.subset_run._replace(scores=each.scores)) for each in lacking]
        more = first_mixture(target.inputs, parts)
        both = fit.proposal.joined(more, len(more) / (len(more) + len(fit.mixture)))
        fit = refined(target, both, random, _FIRST_STEPS, deadline) or fit
    return fit


def _sample_of(weighed: Weighed) -> Sample:
    logs, count = weighed.log_weights, len(weighed.points)
    return sample_of(Tally._make((count, np.sum(logs > ZERO), 0, 0, count)), host_moments(logs))


def _iteration(model: Static, weighed: Weighed, learned: Mixture) -> Iteration:
    sample, count = _sample_of(weighed), len(weighed.points)
    quality = sample.log_mean / LN10, sample.rel_error, sample.effective_size
    return Iteration(count, sample.hits, 0, count, *quality, False, None, partial(parameters_of, model, learned))
