"""Sampling a network: one step draws every link, and tests the terminals' connection."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxrare.families.networks.model import Network, terminals_of
from jaxrare.families.networks.strata import DOWN, UP, Stratum
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.logs import log_sum
from jaxrare.numerics.streams import Stream, splitmix, to_uniform, uniforms
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, MISS
from jaxrare.runtime.errors import LimitError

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

    def step(self, state: Array, stream: Stream) -> Step:
        works = uniforms(stream.bits(), self.chances.shape) >= self.chances
        if (strata := self.strata) is None:
            joined = connected(works, self.neighbour, self.link, self.terminals)
            return Step(state, 0.0, jnp.where(joined.all(), MISS, HIT))
        row = jnp.searchsorted(strata.cumulative, stream.uniform(1))
        pick = to_uniform(splitmix(stream.bits(2), strata.path[row]))
        works = (pick >= strata.high[row]) | (works & (pick < strata.low[row]))
        joined = connected(works, self.neighbour, self.link, self.terminals)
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
