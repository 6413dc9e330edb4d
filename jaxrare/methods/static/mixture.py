"""Learning a mixture with a component for each region in which a static model fails."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxrare.engine.chunk import Tally
from jaxrare.engine.clock import Clock
from jaxrare.engine.runner import Settings
from jaxrare.learning.regions.fitting import Fit, improved, points_for
from jaxrare.learning.regions.survey import MOST_INPUTS, Survey, survey
from jaxrare.learning.regions.target import Weighed, target_of
from jaxrare.methods.plan import Candidate, Plan, Trial
from jaxrare.methods.planner import Offer, Planner
from jaxrare.methods.run import Iteration, Learned, Run
from jaxrare.methods.static.mixed import given_plan
from jaxrare.methods.static.regions import Regions, refuse_invalid
from jaxrare.methods.static.twists import StaticJob, TwistPlan
from jaxrare.models.static import Static, form_of
from jaxrare.numerics.logs import LN10, ZERO
from jaxrare.numerics.moments import host_moments
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.mixtures.mixture import Mixture, evenly
from jaxrare.proposals.mixtures.saved import parameters_of
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.options import between, option, whole
from jaxrare.runtime.peers import now, passed, time_left
from jaxrare.runtime.progress import Show
from jaxrare.trust.keys import LEARNING
from jaxrare.trust.request import Request
from jaxrare.trust.samples import sample_of

# The components share this much equally, in case the mass of a small one was misjudged.
_EVEN_SHARE = 0.1
_NEGLIGIBLE, _MOST_NUMBERS = 1e-4, 10**8
# The share of the time left that learning may take, and an error per path that no other method is likely to beat.
_LEARNING_TIME, _GOOD_ERROR = 0.6, 8
_RETRIES = 2


@dataclass(frozen=True)
class RegionMixture(Planner[StaticJob]):
    """Searches for every region that fails, whatever the function's scale, and samples a mixture of twists."""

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

    def offer(self, job: StaticJob) -> Offer | None:
        if form_of(job.model).size > MOST_INPUTS:
            return None
        return Offer(0, replace(self.plan(job), reason="A static model may fail in several regions."))


class _Prepared(NamedTuple):
    """`plan` samples what was learned in these `seconds`."""

    plan: TwistPlan
    history: list[Iteration]
    seconds: float


@dataclass(frozen=True, kw_only=True)
class _Searching(Candidate):
    """A mixture's size is known only once it is learned, so this plan makes another, which samples it."""

    job: StaticJob
    options: RegionMixture

    @property
    def learns(self) -> bool:
        return True

    def _run(self, words: np.ndarray, request: Request) -> Run:
        prepared = self._prepared(words, request.clock, _LEARNING_TIME, request.show)
        return self._sampled(prepared, words, request).after_learning(prepared.seconds)

    def pilot(self, words: np.ndarray, request: Request, last: bool) -> Trial:
        """What is learned is kept for the run. The learning's last sample is pilot enough, if it was a good one."""
        prepared = self._prepared(words, request.clock, _LEARNING_TIME, request.show)
        trial = Trial(self.method, None, 0.0, partial(self._sampled, prepared, words, request))
        if prepared.history and prepared.history[-1].rel_error_per_path < _GOOD_ERROR:
            return trial
        piloted = prepared.plan.pilot(words, request, last)
        # `auto` counts a pilot as learning, but the check that it ran serves the run.
        checking = prepared.plan.regions.seconds
        return piloted._replace(finish=lambda: trial.finish().after_learning(0, checking))

    def learn(self, words: np.ndarray, settings: Settings, clock: Clock, show: Show) -> Learned:
        with jax.enable_x64():
            plan, history, _ = self._prepared(words, clock, 1, show)
        return Learned(plan.proposal(plan.entries), history)

    def _sampled(self, prepared: _Prepared, words: np.ndarray, request: Request) -> Run:
        """If the check finds a region that the learning missed, that is added, and fresh paths are run."""
        clock, started = request.clock, now()
        run = replace(prepared.plan.run(words, request), history=prepared.history)
        for attempt in range(_RETRIES):
            mendable = run.outcome.lacks_a_part and run.outcome.unseen is not None and run.outcome.unseen.sure
            # With less time, a second run would be worse than the first.
            if not mendable or time_left(clock.deadline) < now() - started:
                break
            key, spent = fold_in(fold_in(words, LEARNING), attempt), run.outcome.seconds
            prepared = self._prepared(key, clock, 0.3, request.show, prepared.plan.regions.survey)
            run = replace(prepared.plan.run(key, request), history=run.history + prepared.history)
            run = run.after_learning(prepared.seconds + sum(spent.values()), spent["probe"])
        return run

    def _prepared(
        self, words: np.ndarray, clock: Clock, time: float, show: Show, found: Survey | None = None
    ) -> _Prepared:
        """It may take this share of the `time` that is left after compiling."""
        model, random, started = self.job.model, np.random.default_rng(fold_in(words, LEARNING)), clock.working()
        show("learning: searching for the regions that fail", None)
        target = target_of(model, clock)
        deadline = clock.share(time)
        found = found or survey(target, random, deadline)
        if (fit := found.fit) is None:
            refuse_invalid(model, target, found.invalid_samples(target, random, deadline), ZERO)
            plan = given_plan(self.method, self.job)
            plan = replace(plan, traits=plan.traits._replace(better="the method 'splitting' on a margin"))
            return _Prepared(self._explained(plan, "no input that fails"), [], clock.working() - started)
        history = [self._iteration(fit)]
        while len(history) <= self.options.iterations and not passed(deadline):
            count = self.options.paths or min(max(10_000, 2 * points_for(fit)), 40_000)
            with np.errstate(all="ignore"):
                fit = improved(fit.proposal, target.weigh(fit.proposal, random, count)) or fit
            history.append(self._iteration(fit))
        final, regions = self._final(fit), Regions(model, words, fit.proposal, found.minor)
        plan = given_plan(self.method, replace(self.job, proposal=parameters_of(model, final)))
        plan = replace(plan, regions=regions, traits=plan.traits._replace(better=regions.remedy))
        what = f"{len(final) - 1} components" if len(final) > 2 else "one component"
        return _Prepared(self._explained(plan, what), history, clock.working() - started)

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


def _iteration(model: Static, weighed: Weighed, learned: Mixture) -> Iteration:
    logs, count = weighed.log_weights, len(weighed.points)
    sample = sample_of(Tally._make((count, np.sum(logs > ZERO), 0, 0, count)), host_moments(logs))
    quality = sample.log_mean / LN10, sample.rel_error, sample.effective_size
    return Iteration(count, sample.hits, 0, count, *quality, False, None, partial(parameters_of, model, learned))
