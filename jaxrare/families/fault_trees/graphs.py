"""Walks over a directed graph whose nodes are numbers. None is recursive, since a tree may be thousands deep."""

from collections.abc import Callable, Iterable, Iterator, Sequence

Edges = Callable[[int], Iterable[int]]


def reached(starts: Iterable[int], edges: Edges) -> set[int]:
    """The starts included."""
    found = set(starts)
    waiting = list(found)
    while waiting:
        for other in edges(waiting.pop()):
            if other not in found:
                found.add(other)
                waiting.append(other)
    return found


def depth_first(starts: Iterable[int], edges: Edges) -> Iterator[tuple[int, bool]]:
    """Each node twice: on entering it, with True, and on leaving it."""
    seen: set[int] = set()
    path: list[tuple[int, Iterator[int]]] = [(-1, iter(starts))]
    while path:
        node, others = path[-1]
        other = next((other for other in others if other not in seen), None)
        if other is not None:
            seen.add(other)
            path.append((other, iter(edges(other))))
            yield other, True
        else:
            path.pop()
            if path:
                yield node, False


def strong_components(nodes: Iterable[int], reads: Edges) -> list[list[int]]:
    """Each comes after those that it reads. So does each of its members, as far as their cycles allow."""
    finished = [node for node, entering in depth_first(nodes, reads) if not entering]
    readers: dict[int, list[int]] = {node: [] for node in finished}
    for node in finished:
        for other in reads(node):
            readers[other].append(node)
    # Kosaraju's second pass.
    component: dict[int, int] = {}
    count = 0

    def unplaced_readers(node: int) -> Iterator[int]:
        return (other for other in readers[node] if other not in component)

    for node in reversed(finished):
        if node not in component:
            component |= dict.fromkeys(reached([node], unplaced_readers), count)
            count += 1
    found: list[list[int]] = [[] for _ in range(count)]
    for node in finished:
        found[count - 1 - component[node]].append(node)
    return found


def settling_order(nodes: Iterable[int], reads: Edges) -> Iterator[int]:
    """Monotone conditions that start false reach their least solution when they are updated in this order.

    A cycle is gone through again for each member that is read before its turn.
    """
    for members in strong_components(nodes, reads):
        place = {node: index for index, node in enumerate(members)}
        early = {other for node in members for other in reads(node) if place.get(other, -1) > place[node]}
        for _ in range(1 + len(early)):
            yield from members


def groups_of(links: Iterable[Sequence[int]], size: int) -> list[int]:
    """For each node, a number that it shares just with the nodes that `links` join it to."""
    leaders = list(range(size))

    def leader(node: int) -> int:
        while leaders[node] != node:
            leaders[node] = leaders[leaders[node]]
            node = leaders[node]
        return node

    for first, *others in links:
        for other in others:
            leaders[leader(other)] = leader(first)
    return [leader(node) for node in range(size)]
