"""Splitting for a static model: subset simulation of each part that the search of its branches has found."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from jaxrare.families.family import given_log_value
from jaxrare.families.static.coverage.check import LogWeights, Owner, Searched, members
from jaxrare.families.static.coverage.subset import SubsetRun, SubsetRunner
from jaxrare.families.static.fitting import first_mixture
from jaxrare.families.static.methods.coverage import StaticCoverage, coverage_of
from jaxrare.families.static.methods.fixed import StaticJob
from jaxrare.families.static.model import form_of
from jaxrare.families.static.sampler import static_sampler
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Planner
from jaxrare.methods.repetitions import Design, Repetition, particles_for
from jaxrare.methods.sources import Points
from jaxrare.methods.splitting_plan import SplittingPlan
from jaxrare.numerics.logs import ZERO, log_group_sum, log_sum
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.peers import digest, gather
from jaxrare.trust.checks import Search
from jaxrare.trust.intervals import Sample
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference

_TRIALS = 8
# The most populations of one call on a device, and the most numbers in their particles.
_MOST_IN_A_CALL, _MOST_NUMBERS = 128, 2**21
# A repetition has the particles of at most so many of the search's populations, unless its own would be under this.
_MOST_POPULATIONS, _SMALL_POPULATION = 4, 64
_LEAST_SHARE, _SMALL_SHARE = 0.005, 0.05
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
            known=ExactReference(given_log_value(job.model) if job.max_states else None),
            coverage=coverage_of(job),
        )


@dataclass(frozen=True, kw_only=True)
class _StaticSplitting(SplittingPlan):
    coverage: StaticCoverage
    # The search has come before the drawing, so little is left to do after it.
    drawing_time = 0.93

    def design(self, key_data: np.ndarray, request: Request) -> Design:
        # Processes that were given different models must not pool their repetitions.
        sampler = static_sampler(self.coverage.model, np.zeros(self.coverage.inputs.size))
        gather(digest(jax.tree.leaves(sampler)), [])
        request.show("searching the function's branches", None)
        searched = self.coverage.valid(request.settings, request.clock)
        if not (owners := searched.owners):
            return Design(None, 0, 0)
        # In proportion to the root of its share, since that is known only roughly.
        roots = np.sqrt([max(owner.share, _LEAST_SHARE) for owner in owners])
        counts, search = roots / np.median(roots[roots > roots.max() / 2]), searched.search
        # Only a part that is too small to add much variance is left out at random.
        counts = np.where(roots**2 > _SMALL_SHARE, np.maximum(np.round(counts), 1), counts)
        # Many parts would make the fewest repetitions far more precise than they need be.
        usual = max(search.size * min(counts.sum(), _MOST_POPULATIONS), _SMALL_POPULATION * counts.sum())
        size = max(round(particles_for(round(usual), request.rule) / counts.sum()), 16)
        size = search.size if size > 0.9 * search.size else size
        per_device = min(_MOST_NUMBERS // (size * self.coverage.inputs.size), _MOST_IN_A_CALL)
        subsets = SubsetRunner(size, search.moves, request.settings.local_devices, request.clock, per_device)

        levels = max(int(np.sum(~np.isnan(owner.part.subset_run.task.schedule[:, 0]))) for owner in owners)
        width = max(int(subsets.runner.width / counts.sum()), len(request.settings.local_devices))
        populations, particles = partial(_populations, searched, owners, counts, subsets), round(size * counts.sum())
        source = Points(partial(_points, populations), particles)
        design = Design(
            partial(_repetitions, populations, search.evaluator.cost), particles, levels, width, source=source
        )
        return design.with_trial(design.tried(key_data, request, (2, _TRIALS)))

    def searches(self, design: Design, key_data: np.ndarray, request: Request) -> list[Search]:
        def weighing(searched: Searched, index: int, run: Sample) -> tuple[LogWeights, float]:
            """Splitting has no weights, so a mixture that is fitted to its parts stands in for it."""
            parts = [owner.part for owner in searched.owners]
            mixture = first_mixture(self.coverage.inputs, parts)
            log_weights = self.coverage.weights_under(mixture, searched)
            return log_weights, max(log_weights(part.subset_run.scores).max() for part in parts) + math.log(_REMOTE)

        return [self.coverage.check(weighing, self.traits.better, request)]


def _populations(
    searched: Searched, owners: list[Owner], counts: np.ndarray, subsets: SubsetRunner, keys: np.ndarray
) -> tuple[np.ndarray, list[SubsetRun], np.ndarray]:
    """For each population, the number of its key, its run, and the log-weights of its particles.

    A part has `counts` populations on average, which follow its schedule, and count what no earlier part owns.
    """
    search, numbers, populations = searched.search, list[int](), list[tuple[int, np.ndarray]]()
    for number, key in enumerate(keys):
        for place, count in enumerate(np.floor(counts + np.random.default_rng(key).random(len(counts))).astype(int)):
            populations += [(place, each) for each in fold_in(fold_in(key, place), np.arange(count))]
            numbers += [number] * count
    # Those of one part take equally long, so they run side by side.
    order = np.argsort([place for place, _ in populations], kind="stable")
    places, own_keys = (np.array(column)[order] for column in zip(*populations, strict=True))
    subset_runs = subsets.run(
        search.function, [owners[place].part.subset_run.task for place in places], own_keys, ZERO, math.inf
    )

    logs = np.array([subset_run.log_estimate for subset_run in subset_runs]) - np.log(counts[places])
    log_weights = np.repeat(logs[:, None], subsets.runner.size, axis=1) - math.log(subsets.runner.size)
    for place in np.unique(places[places > 0]):
        scores = np.vstack([subset_runs[each].scores for each in np.flatnonzero(places == place)])
        is_taken = members(search.evaluator, [each.part for each in owners[:place]], scores).any(axis=0)
        log_weights[places == place] += np.where(is_taken, ZERO, 0.0).reshape(-1, subsets.runner.size)
    return np.array(numbers)[order], subset_runs, log_weights


_Populations = Callable[[np.ndarray], tuple[np.ndarray, list[SubsetRun], np.ndarray]]


def _repetitions(populations: _Populations, cost: float, keys: np.ndarray) -> list[Repetition]:
    """One for each key. `cost` is the work of evaluating the function once."""
    numbers, subset_runs, log_weights = populations(keys)
    steps = np.bincount(numbers, [subset_run.evaluations for subset_run in subset_runs], len(keys))
    logs = log_group_sum(log_sum(log_weights), numbers, len(keys))
    return [Repetition(float(each), int(n), 0, n * cost) for each, n in zip(logs, steps, strict=True)]


def _points(populations: _Populations, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, subset_runs, log_weights = populations(keys)
    return np.vstack([subset_run.scores for subset_run in subset_runs]), log_weights.ravel()
