"""The methods for networks: crude sampling, strata of the likeliest cuts, and skipping over disjoint paths.

Under each, every weight is 0 or one number.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxrare.families.networks.frontier import log_unreliability
from jaxrare.families.networks.model import Network, terminals_of
from jaxrare.families.networks.strata import (
    DOWN,
    UP,
    Stratum,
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
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.logs import ZERO, exp, log, log_abs_expm1, log_sum, scientific
from jaxrare.numerics.streams import Stream, splitmix, to_uniform, uniforms
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, MISS
from jaxrare.runtime.budget import SIDE_WORK
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.report import Report
from jaxrare.trust.intervals import Sample
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference

# Sampling a network: one step draws every link, and tests the terminals' connection.

_BITS = 32
_MOST_NEIGHBOURS = 10**7


def _reached(words: Array, neighbour: Array, link: Array, terminals: Array) -> Array:
    """Breadth-first from the first terminal, with one network in each bit. `words` has a row for each link."""
    works = words[link]

    def spread(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        return loop[0] | lax.reduce(loop[0][neighbour] & works, np.uint32(0), lax.bitwise_or, (1,)), loop[0]

    nothing = jnp.zeros((len(neighbour), words.shape[1]), jnp.uint32)
    start = nothing.at[terminals[0]].set(np.uint32(2**_BITS - 1))
    return lax.while_loop(lambda loop: jnp.any(loop[0] != loop[1]), spread, (start, nothing))[0][terminals]


@custom_vmap
def connected(works: Array, neighbour: Array, link: Array, terminals: Array) -> Array:
    """For each terminal, whether working links join it to the first. Under `vmap`, 32 networks share a word."""
    return _reached(works[:, None].astype(jnp.uint32), neighbour, link, terminals)[:, 0] & 1 > 0


@connected.def_vmap
def _connected_in_batch(size: int, batched: Any, works: Array, *graph: Array) -> tuple[Array, bool]:
    if any(batched[1:]):
        return jax.vmap(connected.fun, [0 if flag else None for flag in batched])(works, *graph), True
    shifts = jnp.arange(_BITS, dtype=jnp.uint32)[:, None, None]
    bits = jnp.pad(works, ((0, -size % _BITS), (0, 0))).reshape(_BITS, -1, works.shape[1]).astype(jnp.uint32)
    words = _reached(lax.reduce(bits << shifts, np.uint32(0), lax.bitwise_or, (0,)).T, *graph)
    return (words.T >> shifts & 1 > 0).reshape(-1, len(words))[:size], True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Strata:
    """A row for each stratum. One uniform number for each `path` picks its first failed link: the one whose
    range from `low` to `high` holds it. Links before that work, and those after it are drawn as in the model.
    """

    cumulative: Leaf
    log_weight: Any
    terminal: Leaf
    path: Leaf
    low: Leaf
    high: Leaf


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NetworkSampler:
    """Without `strata`, this is crude sampling. A node's row of neighbours is padded with the node itself."""

    chances: Leaf
    neighbour: Leaf
    link: Leaf
    terminals: Leaf
    strata: Strata | None
    lanes: int = field(metadata={"static": True})

    def start(self) -> Array:
        return jnp.int32(0)

    def links(self, stream: Stream) -> tuple[Array, Array | None]:
        """Whether each works, and the stratum."""
        works = uniforms(stream.bits(), self.chances.shape) >= self.chances
        if (strata := self.strata) is None:
            return works, None
        row = jnp.searchsorted(strata.cumulative, stream.uniform(1))
        pick = to_uniform(splitmix(stream.bits(2), strata.path[row]))
        return (pick >= strata.high[row]) | (works & (pick < strata.low[row])), row

    def step(self, state: Array, stream: Stream) -> Step:
        works, row = self.links(stream)
        joined = connected(works, self.neighbour, self.link, self.terminals)
        if (strata := self.strata) is None:
            return Step(state, 0.0, jnp.where(joined.all(), MISS, HIT))
        counts = ~joined.all() & ((strata.terminal[row] < 0) | (strata.terminal[row] == jnp.argmin(joined)))
        return Step(state, strata.log_weight, jnp.where(counts, HIT, MISS))


def _table(strata: list[Stratum], chances: np.ndarray) -> Strata:
    logs, fixed = np.array([stratum.log_probability for stratum in strata]), np.array([x.fixed for x in strata])
    low, high = np.where((fixed == UP) | (fixed == DOWN), 0.0, 2.0), np.where(fixed == UP, 0.0, 2.0)
    number = np.zeros(fixed.shape, np.int32)
    for row, stratum in enumerate(strata):
        for index, path in enumerate(stratum.paths):
            broken = -np.expm1(np.cumsum(np.log1p(-chances[path])))
            high[row, path], low[row, path] = broken / broken[-1], np.append(0, broken[:-1]) / broken[-1]
            number[row, path] = index
    total, terminal = log_sum(logs), np.array([stratum.terminal for stratum in strata], np.int32)
    return Strata(np.append(np.cumsum(np.exp(logs - total))[:-1], 1), total, terminal, number, low, high)


def network_sampler(network: Network, strata: list[Stratum] | None) -> NetworkSampler:
    nodes, links = len(network.nodes), len(network.links)
    source, target = np.concatenate([network.links, network.links[:, ::-1]]).T
    order, degree = np.argsort(source, kind="stable"), np.bincount(source, minlength=nodes)
    if nodes * degree.max() > _MOST_NEIGHBOURS:
        raise LimitError(f"Nodes times the largest degree exceed the limit of {_MOST_NEIGHBOURS:,}.")
    neighbour = np.repeat(np.arange(nodes, dtype=np.int32)[:, None], degree.max(), axis=1)
    link = np.zeros_like(neighbour)
    cells = source[order], np.arange(2 * links) - np.repeat(np.cumsum(degree) - degree, degree)
    neighbour[cells], link[cells] = target[order], order % links
    chances, lanes = network.failure_probabilities, int(2 ** np.clip(np.ceil(np.log2(2**17 / links)), 7, 11))
    table = None if strata is None else _table(strata, chances)
    return NetworkSampler(chances, neighbour, link, terminals_of(network).astype(np.int32), table, lanes)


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
