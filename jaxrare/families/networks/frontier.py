"""A network's exact unreliability, by a pass over its links that keeps how the frontier's nodes are connected.

It adds up the ways to fail and never subtracts. Its cost grows with the frontier's width, not with the length.
"""

import math
from collections import defaultdict

from jaxrare.families.networks.model import Network, terminals_of
from jaxrare.numerics.logs import ZERO
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import LimitError

_SOLVING = "Solving the network"
# For each node and neighbour: the logs of the chances that the link between them fails, and that it works.
Graph = dict[int, dict[int, tuple[float, float]]]


def _add(a: float, b: float) -> float:
    top = max(a, b)
    return top if min(a, b) == ZERO else top + math.log1p(math.exp(-abs(a - b)))


def _link(graph: Graph, a: int, b: int, fails: float, works: float) -> None:
    if b in graph[a]:
        fails, works = fails + graph[a][b][0], _add(works, fails + graph[a][b][1])
    if a != b:
        graph[a][b] = graph[b][a] = fails, works


def _reduced(network: Network) -> Graph:
    """With parallel links and chains merged, and dead ends dropped."""
    graph: Graph = {node: {} for node in range(len(network.nodes))}
    for (a, b), chance in zip(network.links.tolist(), network.failure_probabilities.tolist(), strict=True):
        if chance < 1:
            _link(graph, a, b, math.log(chance) if chance else ZERO, math.log1p(-chance))
    waiting, terminals = list(graph), set(terminals_of(network).tolist())
    while waiting:
        if (node := waiting.pop()) in graph and node not in terminals and len(graph[node]) <= 2:
            links = graph.pop(node)
            for other in links:
                del graph[other][node]
            if len(links) == 2:
                (a, first), (b, second) = links.items()
                _link(graph, a, b, _add(first[0], first[1] + second[0]), first[1] + second[1])
            waiting += links
    return graph


def _order(graph: Graph, first: int, budget: Budget) -> tuple[float, list[int]]:
    """The nodes, each time taking the one that widens the frontier least; and the pass's rough cost."""
    order, placed, left, cost = [], set[int](), {node: len(links) for node, links in graph.items()}, 0.0
    candidates, width = {first: 0}, 0

    def growth(node: int) -> int:
        return (left[node] > 0) - sum(left[other] == 1 for other in graph[node] if other in placed)

    while candidates:
        budget.spend(3000 * len(candidates), _SOLVING)
        node = min(candidates, key=lambda x: (growth(x), left[x] - len(graph[x]), candidates[x]))
        width, cost = width + growth(node), cost + 3.0 ** min(width, 100)
        order.append(node)
        placed.add(node)
        del candidates[node]
        for other in graph[node]:
            left[other] -= 1
            if other not in placed:
                candidates.setdefault(other, len(order))
    return cost, order


def log_unreliability(network: Network, max_states: int, budget: Budget) -> tuple[float, int]:
    """And the most states that the pass held at once."""
    graph, terminals = _reduced(network), set(terminals_of(network).tolist())
    reached = _order(graph, min(terminals), budget)[1]
    if not terminals <= set(reached):
        return 0.0, 0
    order = min(_order(graph, first, budget) for first in reached[:: len(reached) // 20 + 1])[1]
    left, missing, frontier = {node: len(links) for node, links in graph.items()}, len(terminals), list[int]()
    # A state gives each frontier node its block's number, which is negative if the block holds a terminal.
    states, failed, most = {tuple[int, ...](): 0.0}, ZERO, 1
    for node in order:
        missing -= node in terminals
        block = -len(frontier) - 1 if node in terminals else len(frontier) + 1
        states, earlier = {(*state, block): mass for state, mass in states.items()}, list(frontier)
        frontier.append(node)
        for other in (other for other in earlier if other in graph[node]):
            budget.spend(len(states) * (4000 + 500 * len(frontier)), _SOLVING)
            left[node], left[other] = left[node] - 1, left[other] - 1
            kept = [index for index, each in enumerate(frontier) if left[each]]
            ends = frontier.index(other), len(frontier) - 1
            states, lost = _decide(states, ends, graph[node][other], kept, missing)
            frontier, failed, most = [frontier[index] for index in kept], _add(failed, lost), max(most, len(states))
            if most > max_states:
                raise LimitError(f"Solving the network needs more than {max_states:,} states (--max-states).")
    return min(failed, 0.0), most


def _decide(
    states: dict[tuple[int, ...], float],
    ends: tuple[int, int],
    link: tuple[float, float],
    kept: list[int],
    missing: int,
) -> tuple[dict[tuple[int, ...], float], float]:
    """The states after one more link, and the mass of those in which a terminal has been cut off."""
    after: dict[tuple[int, ...], float] = defaultdict(lambda: ZERO)
    lost = ZERO
    for state, mass in states.items():
        low, high = sorted((state[ends[0]], state[ends[1]]))
        for blocks, chance in zip((state, [low if block == high else block for block in state]), link, strict=True):
            marked = {block for block in blocks if block < 0}
            if chance == ZERO or (len(marked) == 1 and not missing):
                continue
            names: dict[int, int] = {}
            key = tuple(names.setdefault(blocks[i], len(names) + 1 if blocks[i] > 0 else -len(names) - 1) for i in kept)
            if marked <= names.keys():
                after[key] = _add(after[key], mass + chance)
            else:
                lost = _add(lost, mass + chance)
    return after, lost
