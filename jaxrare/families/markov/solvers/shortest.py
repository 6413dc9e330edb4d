"""Shortest paths with lengths of either sign, and the cycles of length 0 that lie on them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from jaxrare.families.markov.solvers.elimination import DivergesError, System
from jaxrare.families.markov.solvers.linear import solve
from jaxrare.numerics.logs import ZERO, log, log_abs_expm1, log_group_sum
from jaxrare.runtime.budget import Budget

TIE = 1e-7


@dataclass(frozen=True)
class Tree:
    """Each node's distance, and the last edge of its path. `cycle` has the edges of a negative one, if any."""

    source: np.ndarray
    distance: np.ndarray
    edge: np.ndarray
    cycle: list[int]

    def path_to(self, node: int) -> list[int]:
        edges: list[int] = []
        while self.edge[node] >= 0:
            edges.append(int(self.edge[node]))
            node = self.source[edges[-1]]
        return edges[::-1]


def shortest_paths(
    size: int, source: np.ndarray, target: np.ndarray, length: np.ndarray, root: int, budget: Budget
) -> Tree:
    """Bellman and Ford's method, over the edges that leave the nodes that last improved."""
    order = np.argsort(source, kind="stable")
    offsets = np.searchsorted(source[order], np.arange(size + 1))
    distance, edge, frontier, rounds = np.full(size, np.inf), np.full(size, -1), np.array([root]), 0
    distance[root] = 0
    while len(frontier):
        counts = offsets[frontier + 1] - offsets[frontier]
        edges = order[np.repeat(offsets[frontier + 1] - np.cumsum(counts), counts) + np.arange(counts.sum())]
        budget.spend(100_000 + 200 * len(edges), "Finding the dominant paths")
        offered = distance[source[edges]] + length[edges]
        better = offered < distance[target[edges]] - TIE
        edges, offered = edges[better], offered[better]
        ranked = np.argsort(offered, kind="stable")
        frontier, best = np.unique(target[edges[ranked]], return_index=True)
        distance[frontier], edge[frontier], rounds = offered[ranked[best]], edges[ranked[best]], rounds + 1
        if rounds & (rounds - 1) == 0 and (cycle := _cycle_among(source, edge)):
            return Tree(source, distance, edge, cycle)
    return Tree(source, distance, edge, [])


def _cycle_among(source: np.ndarray, edge: np.ndarray) -> list[int]:
    """Only a negative cycle can close the chain of last edges."""
    ancestor = np.where(edge >= 0, source[edge], np.arange(len(edge)))
    for _ in range(len(edge).bit_length()):
        ancestor = ancestor[ancestor]
    for start in ancestor[edge[ancestor] >= 0][:1]:
        cycle = [int(edge[start])]
        while source[cycle[-1]] != start:
            cycle.append(int(edge[source[cycle[-1]]]))
        return cycle[::-1]
    return []


def components(size: int, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each edge, a number for its strongly connected component, or -1 if it lies on no cycle."""
    graph = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))
    label = connected_components(graph, connection="strong")[1]
    return np.where(label[source] == label[target], label[source], -1)


def converges(source: np.ndarray, target: np.ndarray, log_value: np.ndarray, budget: Budget) -> bool:
    """Whether the matrix with these entries has a spectral radius below 1."""
    nodes, ends = np.unique(np.append(source, target), return_inverse=True)
    row, column = np.split(ends, 2)
    total = log_group_sum(log_value, row, len(nodes))
    gap = log_abs_expm1(total)
    side = np.stack([log(np.ones(len(nodes))), np.where(total > 0, gap, ZERO), np.where(total > 0, ZERO, gap)], axis=1)
    try:
        solve(System(row, column, log_value, side), budget)
    except DivergesError:
        return False
    return True


def fewest_edges(size: int, source: np.ndarray, target: np.ndarray, start: int, end: int) -> list[int]:
    graph = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))
    before, edges = breadth_first_order(graph, start)[1], []
    while end != start:
        edges.append(int(np.argmax((source == before[end]) & (target == end))))
        end = before[end]
    return edges[::-1]
