"""Crude sampling as the first candidate of `auto`. Its pilot runs in NumPy, so a rare event costs no compiling."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.chains.unlisted import rule_plan
from jaxrare.methods.deferred import Deferred
from jaxrare.methods.plan import Trial, nothing_known
from jaxrare.methods.run import Details, Run
from jaxrare.models.chains.chain import Reach
from jaxrare.models.rules.glances import crude_trial
from jaxrare.models.rules.rules import Rules
from jaxrare.models.rules.walkers import Walkers
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.schemes import CRUDE
from jaxrare.proposals.summing import Inside
from jaxrare.runtime.peers import time_left
from jaxrare.trust.intervals import CLOPPER_PEARSON, Interval
from jaxrare.trust.keys import PILOT
from jaxrare.trust.outcome import Outcome
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample
from jaxrare.trust.stopping import DEFAULT_REL_ERROR
from jaxrare.trust.verdict import Knowledge

# An event is not rare if this share of the paths hit, and at least this many.
_COMMON, _FEWEST_HITS = 0.005, 3
# A rarer one is still left to crude sampling if the goal takes no more than this many operations.
_CHEAP = 2e10
# In seconds.
_COMPILING = 1.0


@dataclass(frozen=True, kw_only=True)
class CrudeFirst(Deferred):
    rules: Rules
    reach: Reach
    # Whether the pilot estimates what is asked, so that it can stand in for a run that there is no time for.
    reports_pilot: bool = True

    def pilot(self, words: np.ndarray, request: Request, last: bool) -> Trial:
        walkers = Walkers(self.rules, self.reach, np.random.default_rng(fold_in(words, PILOT)))
        paths, hits, steps, unfinished, came_near = crude_trial(walkers, self.reach, request.clock.share(0.1))
        if came_near and hits < max(_FEWEST_HITS, _COMMON * paths):
            # The paths are too long for NumPy. The kernel that this compiles is the run's, if the method is kept.
            plan = rule_plan(self.method, self.rules, self.reach, CRUDE)
            sample = plan.pilot(words, replace(request, search=None), last).sample
            assert sample is not None
            paths, hits, steps, unfinished = sample.paths, sample.hits, sample.steps, sample.truncated
        hits_wanted = (2 / (request.rule.rel_error or DEFAULT_REL_ERROR)) ** 2
        work = hits_wanted * steps / max(hits, 1) * walkers.arrays.structure.program.lines
        is_kept = hits >= _FEWEST_HITS and (hits >= _COMMON * paths or (work <= _CHEAP and request.rule.paths is None))
        trouble = None if is_kept else f"had {hits or 'no'} hit{'s' * (hits > 1)} in {paths:,} paths"

        def finish() -> Run:
            if is_kept or hits or not self.reports_pilot or time_left(request.clock.deadline) > _COMPILING:
                return self.run(words, request)
            return self.ran(_without_a_hit(Sample(paths, 0, unfinished, steps), request), Details())

        # If nothing else gets anywhere, a crude sample at least bounds the probability.
        return Trial(self.method, trouble, 0.0 if is_kept else sys.float_info.max, finish)

    def in_phases(self, inside: Inside) -> "CrudeFirst":
        return replace(self, make=super().in_phases(inside).make, reports_pilot=False)


def _without_a_hit(sample: Sample, request: Request) -> Outcome:
    """A path that was left unfinished might have hit."""
    interval = Interval(CLOPPER_PEARSON, float(request.choice.confidence), None, 0.0, 0.0)
    warning = f"The time sufficed only for {sample.paths:,} crude paths, of which none hit. Raise --time-limit."
    outcome = replace(nothing_known(Knowledge(), True, "time_limit", warning), sample=sample)
    return outcome if sample.truncated else replace(outcome, log_ends=interval.log_ends(sample), interval=interval.kind)
