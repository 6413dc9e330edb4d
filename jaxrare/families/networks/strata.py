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
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from jaxrare.families.networks.model import Network, terminals_of
from jaxrare.numerics.logs import ZERO, log_sum
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

# Disjoint paths and least cuts in a graph given by its links' ends.

Paths = list[list[int]]


def blocks(nodes: int, links: np.ndarray) -> np.ndarray:
    """The number of each node's connected component."""
    graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]


def log_broken(paths: Paths, chances: np.ndarray) -> float:
    """The chance that every one of these disjoint sets has a failed link."""
    return sum(math.log(-math.expm1(np.log1p(-chances[path]).sum())) for path in paths)


def _neighbours(links: np.ndarray) -> dict[int, list[tuple[int, int, int]]]:
    """For each node: a neighbour, the link, and +1 if that runs from its first end to its second."""
    found: dict[int, list[tuple[int, int, int]]] = {}
    for link, (a, b) in enumerate(links.tolist()):
        found.setdefault(a, []).append((b, link, 1))
        found.setdefault(b, []).append((a, link, -1))
    return found


def disjoint_paths(links: np.ndarray, chances: np.ndarray, source: int, sink: int) -> Paths:
    """Link-disjoint paths that are seldom all broken: the best of the cheapest flows of each size."""
    neighbours, costs = _neighbours(links), (-np.log1p(-chances)).tolist()
    flow, potential = [0] * len(links), dict.fromkeys(neighbours, 0.0)
    best: Paths = []
    while source in neighbours:
        distance, last, heap, done = {source: 0.0}, {}, [(0.0, source)], set()
        while heap and sink not in done:
            far, node = heapq.heappop(heap)
            if node in done:
                continue
            done.add(node)
            for other, link, sense in neighbours[node]:
                if flow[link] != sense and other not in done:
                    length = max((-1 if flow[link] else 1) * costs[link] + potential[node] - potential[other], 0.0)
                    if far + length < distance.get(other, math.inf):
                        distance[other], last[other] = far + length, (node, link, sense)
                        heapq.heappush(heap, (far + length, other))
        if sink not in done:
            break
        for node in potential:
            potential[node] += min(distance.get(node, math.inf), distance[sink])
        node = sink
        while node != source:
            node, link, sense = last[node]
            flow[link] += sense
        paths = _decomposed(neighbours, list(flow), source, sink)
        best = paths if not best or log_broken(paths, chances) < log_broken(best, chances) else best
    return best


def _decomposed(neighbours: dict[int, list[tuple[int, int, int]]], flow: list[int], source: int, sink: int) -> Paths:
    paths: Paths = []
    for _ in range(sum(flow[link] * sense for _, link, sense in neighbours[source])):
        node = source
        paths.append([])
        while node != sink:
            node, link = next((other, link) for other, link, sense in neighbours[node] if flow[link] == sense)
            flow[link] = 0
            paths[-1].append(link)
    return paths


def disjoint_trees(links: np.ndarray, chances: np.ndarray, terminals: list[int]) -> Paths:
    """Link-disjoint trees that each join all the terminals, grown greedily along the most reliable routes."""
    if len(terminals) == 2:
        return disjoint_paths(links, chances, *terminals)
    neighbours, costs, used, trees = _neighbours(links), (-np.log1p(-chances)).tolist(), set[int](), list[list[int]]()
    while True:
        inside, tree = {terminals[0]}, []
        while missing := set(terminals) - inside:
            heap, last = [(0.0, node, node, -1) for node in sorted(inside)], dict[int, tuple[int, int]]()
            while heap and (entry := heapq.heappop(heap))[1] not in missing:
                far, node, before, link = entry
                if node not in last:
                    last[node] = before, link
                    for other, onward, _ in neighbours.get(node, ()):
                        if onward not in used and other not in last:
                            heapq.heappush(heap, (far + costs[onward], other, node, onward))
            _, node, before, link = entry
            if node not in missing:
                return trees
            while node not in inside:
                inside.add(node)
                tree.append(link)
                node, (before, link) = before, last[before]
        used |= set(tree)
        trees.append(tree)


def least_cut(nodes: int, links: np.ndarray, weights: np.ndarray, source: int, sink: int) -> np.ndarray:
    """The links of a cut of least total weight, to six digits of the largest."""
    capacity = np.ceil(weights / max(weights.max(), 1e-300) * min(1e6, 1e9 / len(links))).astype(np.int32)
    graph = sparse.csr_array((np.tile(capacity, 2), tuple(np.concatenate([links, links[:, ::-1]]).T)), (nodes, nodes))
    residual = graph - maximum_flow(graph, source, sink).flow
    residual.eliminate_zeros()
    side = np.isin(np.arange(nodes), breadth_first_order(residual, source, return_predecessors=False))
    return np.flatnonzero(side[links[:, 0]] != side[links[:, 1]])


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
