"""Covering a network's failures by strata that are cheap to sample and little likelier than the failures.

A stratum fixes some links and asks that each of some disjoint paths be broken, so its probability is a product. The
likeliest stratum is split along its likeliest cut: all of the cut fails, or else one of its links is the first that
works. Once the dominant cuts are strata of their own, the rest is of higher order, so the relative error is bounded.
"""

import heapq
import itertools
import math
from dataclasses import dataclass

import numpy as np

from jaxrare.families.networks.flows import Paths, blocks, disjoint_paths, disjoint_trees, least_cut, log_broken
from jaxrare.families.networks.model import Network, terminals_of
from jaxrare.numerics.logs import ZERO, log_sum
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

FREE, UP, DOWN = 0, 1, 2
# The cover is good enough at this many times the probability that it proves, or else at this many table entries.
_SLACK, _TABLE_ENTRIES = 2, 4 * 10**6


@dataclass(frozen=True)
class Stratum:
    """`fixed` has FREE, UP or DOWN for each link. A failure counts here only if `terminal` is the first one cut
    off from the very first; -1 counts them all. With no `paths`, the terminal is cut off for sure.
    """

    fixed: np.ndarray
    paths: Paths
    terminal: int
    log_probability: float


def given_links(network: Network) -> np.ndarray:
    chances = network.failure_probabilities
    return np.where(chances == 0, UP, np.where(chances == 1, DOWN, FREE)).astype(np.int8)


def contracted(network: Network, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the links that work merged away: the numbers of the free links, their ends, and the terminals."""
    block = blocks(len(network.nodes), network.links[fixed == UP])
    ends = block[network.links]
    free = np.flatnonzero((fixed == FREE) & (ends[:, 0] != ends[:, 1]))
    return free, ends[free], block[terminals_of(network)]


def broken_paths(network: Network) -> Stratum:
    """The one stratum of the geometric-skip estimator."""
    fixed, chances = given_links(network), network.failure_probabilities
    free, ends, terminals = contracted(network, fixed)
    paths = [
        free[tree].tolist() for tree in disjoint_trees(ends, chances[free], list(dict.fromkeys(terminals.tolist())))
    ]
    return Stratum(fixed, paths, -1, log_broken(paths, chances))


def _stratum(network: Network, fixed: np.ndarray, terminal: int, log_fixed: float) -> Stratum | None:
    free, ends, terminals = contracted(network, fixed)
    if terminals[0] == terminals[terminal]:
        return None
    chances = network.failure_probabilities
    paths = [free[path].tolist() for path in disjoint_paths(ends, chances[free], terminals[0], terminals[terminal])]
    return Stratum(fixed, paths, terminal, log_fixed + log_broken(paths, chances))


def _split(network: Network, stratum: Stratum) -> list[Stratum]:
    (free, ends, terminals), chances = contracted(network, stratum.fixed), network.failure_probabilities
    cut = free[least_cut(len(network.nodes), ends, -np.log(chances[free]), terminals[0], terminals[stratum.terminal])]
    fixed, log_fixed, parts = stratum.fixed.copy(), stratum.log_probability - log_broken(stratum.paths, chances), []
    for link in cut:
        working = fixed.copy()
        working[link], fixed[link] = UP, DOWN
        parts.append(_stratum(network, working, stratum.terminal, log_fixed + math.log1p(-chances[link])))
        log_fixed += math.log(chances[link])
    return [*filter(None, parts), Stratum(fixed, [], stratum.terminal, log_fixed)]


def cut_strata(network: Network, budget: Budget) -> tuple[list[Stratum], float]:
    """The strata, and the log of a lower bound on the probability. At a limit, the cover is only looser."""
    links, terminals = len(network.links), len(terminals_of(network))
    if terminals * links > 10 * _TABLE_ENTRIES:
        raise LimitError(f"Terminals times links exceed the limit of {10 * _TABLE_ENTRIES:,} for the method 'zva'.")
    new = list(
        filter(None, (_stratum(network, given_links(network), terminal, 0.0) for terminal in range(1, terminals)))
    )
    waiting, cuts, ticket = list[tuple[float, int, Stratum]](), list[Stratum](), itertools.count()
    proven = np.full(terminals, ZERO)
    while True:
        for stratum in new:
            if stratum.paths:
                heapq.heappush(waiting, (-stratum.log_probability, next(ticket), stratum))
            else:
                cuts.append(stratum)
                proven[stratum.terminal] = np.logaddexp(proven[stratum.terminal], stratum.log_probability)
        loose = log_sum(-np.array([entry[0] for entry in waiting]))
        if loose <= log_sum(proven) + math.log(_SLACK - 1) or (len(waiting) + len(cuts)) * links > _TABLE_ENTRIES:
            break
        paths = len(waiting[0][2].paths)
        try:
            budget.spend((paths + 1) * (5e5 + 1500 * (paths + 1) * links) + 100 * len(waiting))
        except LimitError:
            break
        new = _split(network, heapq.heappop(waiting)[2])
    return cuts + [entry[2] for entry in waiting], float(proven.max())
