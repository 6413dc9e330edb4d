"""A mixture of twists of a static model's inputs: on the host, as a sampler, and as users hold and save it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.model import Static, form_of
from jaxrare.families.static.sampler import StaticSampler, static_sampler, twisted_laws, twists_to
from jaxrare.methods.parameters import Parameters, as_parameters, kind_of
from jaxrare.numerics.arrays import Leaf
from jaxrare.numerics.logs import log
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.files import PathLike

_FEWEST_ROWS = 8

_TWISTS, _MIXTURE = "twists", "mixture"


class Exponents(NamedTuple):
    """At a point u, a component's density over the model's is exp(linear·u + quadratic·u² − constant)."""

    linear: Leaf
    quadratic: Leaf
    constant: Leaf


@dataclass(frozen=True, eq=False)
class Mixture:
    """A row for each component. It gives the inputs other `means`, and multiplies the deviations of the normal ones
    by `spreads`. The `shares` add up to 1.
    """

    inputs: Inputs
    shares: np.ndarray
    means: np.ndarray
    spreads: np.ndarray

    def __len__(self) -> int:
        return len(self.shares)

    @cached_property
    def exponents(self) -> Exponents:
        precisions = self.spreads**-2
        constants = self.inputs.cumulants(self.means) * precisions + np.log(self.spreads)
        return Exponents(self.inputs.twists(self.means) * precisions, (1 - precisions) / 2, constants.sum(axis=1))

    @cached_property
    def is_spread(self) -> bool:
        return bool(np.any(self.spreads != 1))

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """For each point and component, the share times the density over the model's."""
        linear, quadratic, constant = map(np.asarray, self.exponents)
        terms = points @ linear.T
        terms += log(self.shares) - constant
        if self.is_spread:
            rows = np.flatnonzero(quadratic.any(axis=1))
            terms[:, rows] += points**2 @ quadratic[rows].T
        return terms

    def log_ratios(self, points: np.ndarray) -> np.ndarray:
        """The model's density over the mixture's."""
        terms = self.log_terms(points)
        if len(self) == 1:
            return -terms[:, 0]
        largest = terms.max(axis=1)
        # In place and short of underflow, since the search spends much of its time here.
        terms -= largest[:, None]
        return -largest - np.log(np.exp(np.maximum(terms, -50, out=terms), out=terms).sum(axis=1))

    def components(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Drawn by their shares, and sorted."""
        return np.repeat(np.arange(len(self)), random.multinomial(count, self.shares))

    def draw(self, random: np.random.Generator, components: np.ndarray) -> np.ndarray:
        """A point from each."""
        means = self.means[components]
        points = self.inputs.draw(random, means)
        return points + (self.spreads[components] - 1) * (points - means) if self.is_spread else points

    def with_shares(self, sizes: np.ndarray) -> "Mixture":
        return replace(self, shares=sizes / sizes.sum())

    def only(self, chosen: np.ndarray) -> "Mixture":
        shares = self.shares[chosen]
        return Mixture(self.inputs, shares / shares.sum(), self.means[chosen], self.spreads[chosen])

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """The `other` gets this `share`."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Mixture(
            self.inputs, shares, np.vstack([self.means, other.means]), np.vstack([self.spreads, other.spreads])
        )


def evenly(inputs: Inputs, means: np.ndarray, spreads: np.ndarray | None = None) -> Mixture:
    return Mixture(
        inputs, np.full(len(means), 1 / len(means)), means, np.ones(means.shape) if spreads is None else spreads
    )


def twisted(inputs: Inputs, twists: np.ndarray) -> Mixture:
    """From the twists of the statistics in their own units, a row for each component."""
    return evenly(inputs, inputs.means_under(twists * inputs.units))


def twists_of(mixture: Mixture) -> np.ndarray:
    """The inverse of `twisted`."""
    return mixture.inputs.twists(mixture.means) / mixture.inputs.units


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MixtureSampler:
    """`plain` samples the model itself. A uniform draw picks the component whose `starts` it passes last.

    The `exponents` include the shares. Their points are the statistics less `origins`, over `units`.
    """

    plain: StaticSampler
    starts: Leaf
    twists: Leaf
    centres: Leaf
    spreads: Leaf
    exponents: Exponents
    origins: Leaf
    units: Leaf

    def draw(self, stream: Stream) -> Array:
        """The inputs' statistics."""
        # Each law has a draw of the stream, and the next is free.
        row = jnp.sum(stream.uniform(len(self.plain.laws)) >= self.starts) - 1
        twists, centres, spreads = (jnp.asarray(table)[row] for table in (self.twists, self.centres, self.spreads))
        statistics = replace(self.plain, twists=twists).draw(stream)
        return statistics + (spreads - 1) * (statistics - centres)

    def log_ratio(self, statistics: Array) -> Array:
        point, (linear, quadratic, constant) = (statistics - self.origins) / self.units, self.exponents
        return -jax.nn.logsumexp(linear @ point + quadratic @ point**2 - constant)

    def start(self) -> Array:
        return jnp.int32(0)

    def step(self, state: Array, stream: Stream) -> Step:
        statistics = self.draw(stream)
        return self.plain.ending(state, statistics, self.log_ratio(statistics))


def mixture_sampler(model: Static, mixture: Mixture) -> MixtureSampler:
    """Components of share 0 fill the rows to a power of two, so that few sizes are compiled."""
    inputs, rows = mixture.inputs, max(_FEWEST_ROWS, 1 << (len(mixture) - 1).bit_length())

    def filled(table: Leaf, value: float) -> np.ndarray:
        return np.concatenate([table, np.full((rows - len(mixture), *table.shape[1:]), value)])

    linear, quadratic, constant = mixture.exponents
    return MixtureSampler(
        static_sampler(model, np.zeros(inputs.size)),
        filled(np.append(0, np.cumsum(mixture.shares)[:-1]), np.inf),
        filled(twists_of(mixture), 0),
        filled(inputs.origins + inputs.units * mixture.means, 0),
        filled(mixture.spreads, 1),
        Exponents(filled(linear, 0), filled(quadratic, 0), filled(constant - log(mixture.shares), np.inf)),
        inputs.origins,
        inputs.units,
    )


def twist_parameters(model: Static, twists: np.ndarray) -> Parameters:
    return Parameters(_TWISTS, twists, laws=twisted_laws(model, twists))


def mixture_parameters(model: Static, values: np.ndarray) -> Parameters:
    """Its `laws` are those of the component with the largest share."""
    return Parameters(_MIXTURE, values, laws=twisted_laws(model, _chief_twists(model, values)))


def parameters_of(model: Static, mixture: Mixture) -> Parameters:
    """A mixture's values are the number of inputs, and then each component's share, twists and spreads."""
    if len(mixture) == 1 and not mixture.is_spread:
        return twist_parameters(model, twists_of(mixture)[0])
    rows = np.column_stack([mixture.shares, twists_of(mixture), mixture.spreads])
    return mixture_parameters(model, np.append(mixture.inputs.size, rows))


def mixture_values(proposal: object) -> np.ndarray | None:
    """Those of `Parameters` or of a file; None for any proposal but a mixture."""
    if kind_of(proposal) != _MIXTURE:
        return None
    return (proposal if isinstance(proposal, Parameters) else Parameters.load(cast(PathLike, proposal))).values


def mixture_from(inputs: Inputs, values: np.ndarray) -> Mixture:
    width = 1 + 2 * inputs.size
    if len(values) > width and values[0] == inputs.size and (len(values) - 1) % width == 0:
        shares, twists, spreads = np.split(values[1:].reshape(-1, width), [1, 1 + inputs.size], axis=1)
        with np.errstate(all="ignore"):
            mixture = replace(twisted(inputs, twists), spreads=spreads).with_shares(shares[:, 0])
            finite = all(np.isfinite(part).all() for part in mixture.exponents)
        if finite and shares.min() > 0 and np.all(spreads[:, ~inputs.normal] == 1):
            return mixture
    raise InputError(f"The proposal is a mixture for other inputs than this model's {inputs.size}, or is damaged.")


def starting_twists(model: Static, proposal: object) -> np.ndarray:
    """Those of any proposal. For a mixture they are its largest component's."""
    if (values := mixture_values(proposal)) is not None:
        return _chief_twists(model, values)
    saved = as_parameters(proposal, _TWISTS, form_of(model).size)
    return twists_to(model, proposal) if saved is None else saved


def _chief_twists(model: Static, values: np.ndarray) -> np.ndarray:
    mixture = mixture_from(Inputs(model.inputs), values)
    return twists_of(mixture)[mixture.shares.argmax()]
