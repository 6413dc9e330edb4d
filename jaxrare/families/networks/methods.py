"""The methods for networks: crude sampling, strata of the likeliest cuts, and skipping over disjoint paths.

Under each, every weight is 0 or one number.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from jaxrare.families.networks.frontier import log_unreliability
from jaxrare.families.networks.model import Network, terminals_of
from jaxrare.families.networks.sampler import NetworkSampler, network_sampler
from jaxrare.families.networks.strata import (
    DOWN,
    UP,
    blocks,
    broken_paths,
    contracted,
    cut_strata,
    given_links,
    least_cut,
)
from jaxrare.methods.plan import Plan, Solved
from jaxrare.methods.planner import Job, Planner
from jaxrare.methods.sampler_plans import FixedPlan
from jaxrare.numerics.logs import ZERO, exp, log, log_abs_expm1, scientific
from jaxrare.runtime.budget import SIDE_WORK
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.report import Report
from jaxrare.trust.intervals import Sample
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference

NetworkJob = Job[Network, None]


def certain_answer(network: Network) -> float | None:
    fixed = given_links(network)
    for usable, joined, answer in ((fixed != DOWN, False, 1.0), (fixed == UP, True, 0.0)):
        if (np.ptp(blocks(len(network.nodes), network.links[usable])[terminals_of(network)]) == 0) == joined:
            return answer
    return None


@dataclass(frozen=True)
class NetworkPlanner(Planner[NetworkJob]):
    @abstractmethod
    def sampling(self, job: NetworkJob) -> FixedPlan:
        """Without what is known exactly."""

    def relative_variance(self, log_weight: float, log_value: float) -> float:
        return exp(log_weight - log_value) - 1

    def plan(self, job: NetworkJob) -> Plan:
        if (answer := certain_answer(job.model)) is not None:
            return Solved(method=self.name, certain=answer)
        plan = self.sampling(job)
        if job.max_states == 0:
            return plan
        try:
            log_value, states = log_unreliability(job.model, job.max_states, job.budget(SIDE_WORK / 2))
        except LimitError:
            return plan
        if log_value == ZERO:
            return replace(plan, states_enumerated=states)
        variance = self.relative_variance(plan.log_weight_bound, log_value)
        known = ExactReference(log_value, math.sqrt(variance) if variance > 1e-11 else 0.0)
        return replace(plan, known=known, states_enumerated=states)


def log_weight_of(sampler: NetworkSampler) -> float:
    return 0.0 if sampler.strata is None else float(sampler.strata.log_weight)


@dataclass(frozen=True)
class NetworkCrude(NetworkPlanner):
    """The model as it is."""

    name = "crude"

    def sampling(self, job: NetworkJob) -> FixedPlan:
        traits = Traits(counts_hits=True, better="the method 'zva'")
        return FixedPlan(
            method=self.name, traits=traits, sampler=network_sampler(job.model, None), log_weight_bound=0.0
        )


@dataclass(frozen=True)
class CutStrata(NetworkPlanner):
    """Splits the failures along the likeliest cuts, and samples those strata."""

    name = "zva"

    def sampling(self, job: NetworkJob) -> FixedPlan:
        strata, least = cut_strata(job.model, job.budget())
        sampler = network_sampler(job.model, strata)
        log_weight, reason = log_weight_of(sampler), None
        if strata is not None:
            bounds = f"{scientific(least)} and {scientific(min(log_weight, 0))}"
            reason = f"{len(strata):,} strata from the likeliest cuts put the probability between {bounds}."
        traits = Traits(better="a longer --time-limit")
        return FixedPlan(method=self.name, reason=reason, traits=traits, sampler=sampler, log_weight_bound=log_weight)


@dataclass(frozen=True)
class DisjointPaths(Report):
    """Theorem 1 of Cancela, Rubino and Tuffin (2005): skipping has bounded relative efficiency if `holds`.

    `paths` has link numbers, and trees for more than two terminals. `path_order` adds up the order of each path's
    least reliable link, `cut_order` is that of the likeliest cut, and the condition is that they are equal.
    """

    paths: list[list[int]]
    log10_all_broken: float
    path_order: float
    cut_order: float
    holds: bool


def disjoint_paths_of(network: Network, orders: Sequence[float] | None = None) -> DisjointPaths:
    stratum, (free, ends, merged) = broken_paths(network), contracted(network, given_links(network))
    logs = log(network.failure_probabilities)
    sizes = np.round(logs / logs[free].max()) if orders is None else np.asarray(orders, float)
    if sizes.shape != logs.shape or not np.all((sizes[free] > 0) & (sizes[free] < np.inf)):
        raise InputError(f"orders needs a positive number for each of the {len(logs)} links.")
    cuts = (least_cut(len(network.nodes), ends, sizes[free], merged[0], other) for other in set(merged) - {merged[0]})
    path_order = sum(sizes[path].min() for path in stratum.paths)
    cut_order = min(sizes[free][cut].sum() for cut in cuts)
    found = stratum.log_probability / math.log(10), float(path_order), float(cut_order)
    return DisjointPaths(stratum.paths, *found, bool(path_order >= cut_order - 1e-9))


@dataclass(frozen=True)
class Skipping(NetworkPlanner):
    """Builds only the networks in which each of some link-disjoint paths is broken, and counts those skipped."""

    name = "disjoint-paths"

    def sampling(self, job: NetworkJob) -> FixedPlan:
        found, sampler = disjoint_paths_of(job.model), network_sampler(job.model, [broken_paths(job.model)])
        reason = (
            f"The {len(found.paths)} disjoint paths have the order {found.path_order:g} and the likeliest cut "
            f"{found.cut_order:g}, so the relative efficiency {'is' if found.holds else 'may not be'} bounded."
        )
        traits, log_weight = Traits(better="the method 'zva'"), log_weight_of(sampler)
        return _SkippingPlan(
            method=self.name, reason=reason, traits=traits, sampler=sampler, log_weight_bound=log_weight
        )

    def relative_variance(self, log_weight: float, log_value: float) -> float:
        return exp(log_weight - log_value) - exp(log_weight)


@dataclass(frozen=True, kw_only=True)
class _SkippingPlan(FixedPlan):
    """A weight is the chance that a network is built."""

    def log_bound(self, entries: np.ndarray, thorough: bool) -> float:
        # The estimate is no mean of the weights, so their bound does not carry over.
        return math.inf

    def recounted(self, sample: Sample, key_data: np.ndarray) -> Sample:
        return _skipping(self.log_weight_bound, sample, key_data)


def _skipping(log_chance: float, sample: Sample, key_data: np.ndarray) -> Sample:
    """Each network that was built follows a geometric number that were skipped. Their sum is one negative binomial
    draw, held in a Python integer, which cannot overflow.
    """
    if sample.paths == 0:
        return sample
    random = np.random.default_rng([*key_data.tolist(), sample.paths])
    log_mean = math.log(random.gamma(sample.paths)) + float(log_abs_expm1(np.array(-log_chance)))
    if log_mean < 40:
        virtual = sample.paths + int(random.poisson(math.exp(log_mean)))
    else:
        # The Poisson law's own spread is under 1e-8 of such a mean.
        shift = int(log_mean / math.log(2))
        virtual = sample.paths + int(Fraction(math.exp(log_mean - shift * math.log(2))) * 2**shift)
    if sample.hits == 0 or sample.paths == 1:
        return replace(sample, virtual_paths=virtual)
    # One less above and below makes the ratio unbiased.
    log_value = math.log(sample.hits * (sample.paths - 1) / sample.paths) - math.log(virtual - 1)
    error = math.sqrt(sample.paths / sample.hits * max(-math.expm1(log_value), 0))
    return replace(sample, log_mean=log_value, rel_error=error, virtual_paths=virtual)
