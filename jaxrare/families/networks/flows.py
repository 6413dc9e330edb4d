"""Disjoint paths and least cuts in a graph given by its links' ends."""

import heapq
import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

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
