"""Splitting for a static model: subset simulation of each part that the search of its branches has found."""

import math
from dataclasses import dataclass

import numpy as np

from jaxrare.coverage.functions.partition import Owner, members
from jaxrare.coverage.functions.search import MOST_INPUTS, Climber
from jaxrare.learning.regions.fitting import first_mixture
from jaxrare.learning.splitting import Repetition
from jaxrare.methods.levels.design import Design, SideBySide, particles_for, sample_from
from jaxrare.methods.levels.plan import SplittingPlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Offer, Planner
from jaxrare.methods.static.coverage import StaticCoverage, coverage_of
from jaxrare.methods.static.twists import StaticJob
from jaxrare.models.family import given_log_value
from jaxrare.models.static import form_of
from jaxrare.numerics.logs import ZERO, log, log_sum
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.peers import now
from jaxrare.trust.checks import Search
from jaxrare.trust.estimator import Traits
from jaxrare.trust.function_coverage import LogWeights, Searched
from jaxrare.trust.keys import TRIAL
from jaxrare.trust.request import Request
from jaxrare.trust.samples import Sample
from jaxrare.trust.verdict import Knowledge

_TRIALS = 8
# A point is out of the populations' reach if it is this many times less likely than any of theirs, by a fitted law.
_REMOTE = 100


@dataclass(frozen=True)
class SubsetSimulation(Planner[StaticJob]):
    """Particles climb to the event, level by level, along each branch of the function that has a part of it."""

    name = "splitting"

    def plan(self, job: StaticJob) -> Plan:
        return _StaticSplitting(
            method=self.name,
            traits=Traits(form_of(job.model).is_probability, better="the method 'mixture'"),
            known=Knowledge(given_log_value(job.model) if job.max_states else None),
            coverage=coverage_of(job),
        )

    def offer(self, job: StaticJob) -> Offer:
        return Offer(1 if form_of(job.model).size <= MOST_INPUTS else 3, self.plan(job))


@dataclass(frozen=True, kw_only=True)
class _StaticSplitting(SplittingPlan):
    coverage: StaticCoverage
    step_cost = 3

    def design(self, words: np.ndarray, request: Request) -> Design:
        request.show("searching the function's branches", None)
        searched = self.coverage.valid(request.settings, request.clock, request.clock.share(0.5))
        if not (owners := searched.owners):
            return Design(None, 0, 0)
        # Each part gets one population, and a large one more.
        counts = [max(round(owner.share * len(owners)), 1) for owner in owners]
        size = max(particles_for(searched.search.size * sum(counts), request.rule) // sum(counts), 16)
        climber = Climber(size, request.settings.local_devices, request.clock)

        def repeat(keys: np.ndarray) -> list[Repetition]:
            return _repetitions(searched, owners, counts, climber, keys)

        levels = max(int(np.sum(~np.isnan(owner.part.climb.task.schedule[:, 0]))) for owner in owners)
        design = Design(SideBySide(repeat, climber.runner.width), size * sum(counts), levels)
        started, done = now(), list[Repetition]()
        while len(done) < _TRIALS:
            done += design.next_repetitions(fold_in(words, TRIAL), range(len(done), _TRIALS), request.settings)
        return design._replace(trial=sample_from(done), seconds=now() - started)

    def searches(self, design: Design, words: np.ndarray, request: Request) -> list[Search]:
        def weighing(searched: Searched, index: int, run: Sample) -> tuple[LogWeights, float]:
            """Splitting has no weights, so a mixture that is fitted to its parts stands in for it."""
            parts = [owner.part for owner in searched.owners]
            mixture = first_mixture(self.coverage.inputs, parts)
            log_weights = self.coverage.weights_under(mixture, searched)
            return log_weights, max(log_weights(part.climb.scores).max() for part in parts) + math.log(_REMOTE)

        return [self.coverage.check(weighing, self.traits.better, request)]


def _repetitions(
    searched: Searched, owners: list[Owner], counts: list[int], climber: Climber, keys: np.ndarray
) -> list[Repetition]:
    """One for each key. A population follows its part's schedule, and counts what no earlier part owns."""
    search, log_estimates, steps = searched.search, list[np.ndarray](), np.zeros(len(keys), int)
    for place, (owner, count) in enumerate(zip(owners, counts, strict=True)):
        own_keys = fold_in(fold_in(keys, place)[:, None], np.arange(count)).reshape(-1, 2)
        climbs = climber.run(search.function, [owner.part.climb.task] * len(own_keys), own_keys, ZERO, math.inf)
        earlier = [each.part for each in owners[:place]]
        is_taken = members(search.evaluator, earlier, np.vstack([climb.scores for climb in climbs])).any(axis=0)
        owned = 1 - is_taken.reshape(len(climbs), -1).mean(axis=1)
        logs = np.array([climb.log_estimate for climb in climbs]) + log(owned / count)
        log_estimates.append(logs.reshape(len(keys), count))
        steps += np.reshape([climb.evaluations for climb in climbs], (len(keys), count)).sum(axis=1)
    return [
        Repetition(float(each), int(n), 0) for each, n in zip(log_sum(np.hstack(log_estimates)), steps, strict=True)
    ]
