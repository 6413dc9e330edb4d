"""Plans for a network, and the condition under which skipping is efficient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from jaxrare.formats.load import Constants, load
from jaxrare.models.network import Network, ready_network, terminals_of
from jaxrare.numerics.logs import ZERO, exp, log, log_abs_expm1, scientific
from jaxrare.proposals.networks.network_sampler import network_sampler
from jaxrare.proposals.networks.strata import DOWN, UP, broken_paths, contracted, cut_strata, given_links
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError, unknown
from jaxrare.runtime.report import Report
from jaxrare.solvers.flows import blocks, least_cut
from jaxrare.solvers.frontier import log_unreliability
from jaxrare.trust.samples import Sample
from jaxrare.trust.verdict import Knowledge
from jaxrare.workflows.methods import AUTO, ZVA, Choice, known_options
from jaxrare.workflows.plans import SIDE_WORK, DirectPlan

SKIP = "disjoint-paths"
_METHODS = (AUTO, "crude", SKIP, ZVA)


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


def certain(network: Network) -> float | None:
    fixed = given_links(network)
    for usable, joined, answer in ((fixed != DOWN, False, 1.0), (fixed == UP, True, 0.0)):
        if (np.ptp(blocks(len(network.nodes), network.links[usable])[terminals_of(network)]) == 0) == joined:
            return answer
    return None


def disjoint_paths(
    model: Any,
    terminals: Sequence[Any] | None = None,
    *,
    const: Constants = None,
    orders: Sequence[float] | None = None,
) -> DisjointPaths:
    """Find the paths that the method "disjoint-paths" skips over, and test whether that is efficient.

    `orders` has each link's b in q = Θ(ε^b). If None, ε is the largest failure probability, and b is rounded.
    """
    network = load(model, const=const)
    if not isinstance(network, Network):
        raise InputError("Disjoint paths belong to a network.")
    if (answer := certain(network := ready_network(network, terminals))) is not None:
        raise InputError(f"The probability is exactly {answer:g}, so there is nothing to skip.")
    stratum, (free, ends, merged) = broken_paths(network), contracted(network, given_links(network))
    logs = log(network.failure_probabilities)
    sizes = np.round(logs / logs[free].max()) if orders is None else np.asarray(orders, float)
    if sizes.shape != logs.shape or not np.all((sizes[free] > 0) & (sizes[free] < np.inf)):
        raise InputError(f"orders needs a positive number for each of the {len(logs)} links.")
    cuts = (least_cut(len(network.nodes), ends, sizes[free], merged[0], other) for other in set(merged) - {merged[0]})
    path_order, cut_order = (
        sum(sizes[path].min() for path in stratum.paths),
        min(sizes[free][cut].sum() for cut in cuts),
    )
    found = stratum.log_probability / math.log(10), float(path_order), float(cut_order)
    return DisjointPaths(stratum.paths, *found, bool(path_order >= cut_order - 1e-9))


def _skipping(log_chance: float, sample: Sample, words: np.ndarray) -> Sample:
    """Each network that was built follows a geometric number that were skipped. Their sum is one negative binomial
    draw, held in a Python integer, which cannot overflow.
    """
    if sample.paths == 0:
        return sample
    random = np.random.default_rng([*words.tolist(), sample.paths])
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


def network_plan(network: Network, choice: Choice) -> DirectPlan:
    method = ZVA if choice.method == AUTO else choice.method
    if method not in _METHODS:
        raise unknown("method for a network", method, _METHODS)
    known_options(choice.method, choice.options, ())
    if (answer := certain(network)) is not None:
        return DirectPlan(None, method, certain=answer)
    strata, reason = None, None
    if method == ZVA:
        strata, least = cut_strata(network, Budget(SIDE_WORK, choice.deadline))
    elif method == SKIP:
        strata, found = [broken_paths(network)], disjoint_paths(network)
        reason = (
            f"The {len(found.paths)} disjoint paths have the order {found.path_order:g} and the likeliest cut "
            f"{found.cut_order:g}, so the relative efficiency {'is' if found.holds else 'may not be'} bounded."
        )
    sampler = network_sampler(network, strata)
    log_weight = 0.0 if sampler.strata is None else float(sampler.strata.log_weight)
    if method == ZVA and strata is not None:
        bounds = f"{scientific(least)} and {scientific(min(log_weight, 0))}"
        reason = f"{len(strata):,} strata from the likeliest cuts put the probability between {bounds}."
    plan = DirectPlan(
        sampler,
        method,
        reason,
        log_weight_bound=log_weight,
        better="the method 'zva'" if method != ZVA else "a longer --time-limit",
    )
    if method == SKIP:
        plan = replace(plan, recount=partial(_skipping, log_weight), log_weight_bound=math.inf)
    try:
        if choice.max_states == 0:
            return plan
        log_value, states = log_unreliability(network, choice.max_states, Budget(SIDE_WORK / 2, choice.deadline))
    except LimitError:
        return plan
    # A weight is 0 or the one value, so the variance follows from the mean.
    variance = exp(log_weight - log_value) - (exp(log_weight) if method == SKIP else 1)
    known = Knowledge(log_value, math.sqrt(variance) if variance > 1e-11 else 0.0) if log_value > ZERO else Knowledge()
    return replace(plan, known=known, states_enumerated=states)
