"""The value of a state, learned from a repetition's genealogy as a regression tree (Breiman and others, 1984).

A leaf's value is what the descendants of its particles gained, over their weight. Splits maximise the Poisson
likelihood, which cares for ratios, so values may span hundreds of orders of magnitude.
"""

import heapq
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@dataclass(frozen=True)
class _Tuning:
    # The tree's size, and the cuts that are tried in each feature. They fix the kernel's shapes.
    most_nodes: int = 1023
    most_thresholds: int = 64
    # Each side of a split counts as having this share of the gains more than it had, so that no value is 0.
    prior: float = 5e-4
    # A split must raise the log likelihood by this much, of gains that add up to 1.
    least_gain: float = 2e-4


_TUNING = _Tuning()


class ValueTree(NamedTuple):
    """A state goes from a node to its `left` child, or to the one after if its `feature` is above the `threshold`
    and at most the `ceiling`. A leaf is its own child. `value` is relative.
    """

    feature: Any
    threshold: Any
    ceiling: Any
    left: Any
    value: Any
    depth: Any


class Examples(NamedTuple):
    """States, as the columns of `features`. Each had a weight, and its descendants gained this share of the answer."""

    features: np.ndarray
    weights: np.ndarray
    gains: np.ndarray


def constant_tree() -> ValueTree:
    nodes = np.arange(_TUNING.most_nodes, dtype=np.int32)
    threshold, ceiling = np.full((2, _TUNING.most_nodes), np.iinfo(np.int32).max, np.int32)
    return ValueTree(0 * nodes, threshold, ceiling, nodes, np.ones(_TUNING.most_nodes), np.int32(0))


def values_at(tree: ValueTree, features: Array) -> Array:
    """`features` has a column for each state."""

    def at(table: Array, *index: Array) -> Array:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def descend(_: Array, node: Array) -> Array:
        feature = at(features, at(tree.feature, node), states)
        return at(tree.left, node) + ((feature > at(tree.threshold, node)) & (feature <= at(tree.ceiling, node)))

    states = jnp.arange(features.shape[1], dtype=jnp.int32)
    return at(tree.value, lax.fori_loop(0, tree.depth, descend, jnp.zeros_like(states)))


class _Split(NamedTuple):
    """They sort by their `loss`, and then by their `node`."""

    loss: float
    node: int
    feature: int
    cut: int
    members: np.ndarray
    depth: int


def fitted_tree(halves: tuple[Examples, Examples]) -> ValueTree:
    """The two `halves` are independent. Few ancestors make all the gains of a repetition, so a split must suit both."""
    features = np.hstack([each.features for each in halves])
    weights = np.concatenate([each.weights for each in halves])
    gains = np.concatenate([each.gains / max(each.gains.sum(), 1e-300) / 2 for each in halves])
    half = np.repeat([0, 1], [len(each.weights) for each in halves])
    thresholds = [_thresholds(row) for row in features]
    bins = np.array([np.searchsorted(*pair) for pair in zip(thresholds, features, strict=True)], np.uint8)

    def best_split(node: int, members: np.ndarray, depth: int) -> _Split:
        gaining = members[gains[members] > 0]
        held = _histograms(bins[:, members], weights[members])
        gained = [_histograms(bins[:, own], gains[own]) for own in (gaining[half[gaining] == h] for h in (0, 1))]
        improvement = _improvements(held, gained)
        feature, cut = np.unravel_index(improvement.argmax(), improvement.shape)
        return _Split(-improvement[feature, cut], node, int(feature), int(cut), members, depth)

    tree, size, depth = constant_tree(), 1, 0
    tree.value[0] = 1 / weights.sum()
    waiting = [best_split(0, np.arange(len(weights)), 0)]
    while waiting and size < _TUNING.most_nodes and (split := heapq.heappop(waiting)).loss < -_TUNING.least_gain:
        node, own, cuts = split.node, bins[split.feature, split.members], thresholds[split.feature]
        is_single, cut = divmod(split.cut, _TUNING.most_thresholds)
        is_above = own == cut + 1 if is_single else own > cut
        tree.feature[node], tree.threshold[node] = split.feature, cuts[cut]
        if is_single and cut + 1 < len(cuts):
            tree.ceiling[node] = cuts[cut + 1]
        tree.left[node], depth = size, max(depth, split.depth + 1)
        for members in (split.members[~is_above], split.members[is_above]):
            tree.value[size] = _shrunk(gains[members].sum(), weights[members].sum(), tree.value[node])
            if gains[members].sum() > _TUNING.prior:
                heapq.heappush(waiting, best_split(size, members, split.depth + 1))
            size += 1
    # The weights are huge, and so are these values' inverses.
    return tree._replace(value=tree.value / tree.value[:size].max(), depth=np.int32(depth))


def _thresholds(values: np.ndarray) -> np.ndarray:
    distinct = np.unique(values)
    return distinct[:: -(-len(distinct) // _TUNING.most_thresholds)]


def _histograms(bins: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(row, weights, _TUNING.most_thresholds + 1) for row in bins])


def _shrunk(gained: Any, held: Any, parent_value: Any) -> Any:
    return (gained + _TUNING.prior) / (held + _TUNING.prior / parent_value)


def _improvements(held: np.ndarray, gained: list[np.ndarray]) -> np.ndarray:
    """For each feature and cut: the log likelihood of each half's gains under the other's values, the lesser twice."""

    def sides(histogram: np.ndarray) -> np.ndarray:
        """Below and above each cut; and then, for a variable that names phases, all but one bin and that bin."""
        # Sums from either end, since a difference would lose a light side.
        below, above = np.cumsum(histogram, axis=1)[:, :-1], np.cumsum(histogram[:, ::-1], axis=1)[:, -2::-1]
        others = below + np.pad(above[:, 1:], [(0, 0), (0, 1)])
        return np.array([np.hstack([below, others]), np.hstack([above, histogram[:, 1:]])])

    shares, found = sides(held) / held[0].sum(), []
    for fitted, judged in (gained, gained[::-1]):
        total = fitted[0].sum() + 1e-300
        ratios = _shrunk(sides(fitted), shares * total, 1.0)
        ratios /= np.sum(ratios * shares, axis=0)
        found.append(np.sum(sides(judged) * np.log(ratios), axis=0))
    return np.where(shares.min(axis=0) > 0, 2 * np.minimum(*found), 0.0)
