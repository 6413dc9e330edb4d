"""Sampling a model with many transitions from its rules, with the state in one array."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.analysis.arrays import ArrayRules
from jaxrare.families.markov.expressions.stacked import Values
from jaxrare.families.markov.samplers.blocks import Shares
from jaxrare.families.markov.samplers.lanewise import KERNEL, Packed, draw_row, paths_last, row_for_each, total_of
from jaxrare.hardware.backends import stored
from jaxrare.numerics.arrays import Scalar
from jaxrare.numerics.rows import column
from jaxrare.numerics.streams import Stream
from jaxrare.numerics.vectorised import quick_log
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING


def standing(rules: ArrayRules, values: Values, chosen: Array, total: Array, open_: Array) -> tuple[Array, Array]:
    """The state after the `chosen` transition, and the path's status. `total` is the model's weight of them all, and
    the proposal may have none `open_`.
    """
    after, outside = rules.after(values, chosen)
    hit, stop, settled, undefined = rules.ending(KERNEL, after)
    going = jnp.where(open_ & hit, HIT, jnp.where(stop | ~open_, MISS, RUNNING))
    status = jnp.where(values.rows("moving", "bool")[0], going, jnp.where(settled, HIT, MISS))
    invalid = values.rows("faulty", "bool")[0] | outside | undefined | (total == jnp.inf)
    return after, stored(jnp.where(invalid, INVALID, status).astype(jnp.int32))


def evenly_if_forced(shares: Array, chosen: Array, stream: Stream, forced: Array) -> tuple[Array, Array]:
    """An even choice among the transitions on offer where `forced`, and the even choice's probability over the
    proposal's for the one that is taken.
    """
    even, offered = draw_row(jnp.where(shares > 0, 1.0, 0.0), stream)
    chosen = jnp.where(forced, even, chosen)
    return chosen, jnp.where(offered > 0, total_of(shares) / row_for_each(shares, chosen) / offered, 1.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WideSampler:
    """It has the law of a `RuleSampler`, and numbers the transitions alike."""

    rules: ArrayRules
    rho: Scalar
    shares: Shares = field(metadata={"static": True})
    # With the model's own shares, a factor on each transition's weight.
    multipliers: Any = None

    @property
    def transitions(self) -> int:
        return self.rules.structure.transitions

    def start(self) -> Packed:
        return self.state_from(self.rules.start)

    def state_from(self, vector: Array) -> Packed:
        names = self.rules.structure.names
        return Packed(vector[: len(names)], names)

    def rate(self, state: Packed, sampled: bool = False) -> Array:
        """XLA shares this work with the step's."""
        return paths_last(lambda self, state: total_of(self._rates(state, sampled)))(self, state.vector)

    def sampled_rates(self, state: Packed) -> Array:
        return paths_last(lambda self, state: self._rates(state, True))(self, state.vector)

    def step(self, state: Packed, stream: Stream) -> Step:
        return self.probe_step(state, stream, None)[0]

    def probe_step(self, state: Packed, stream: Stream, forced: Array | None) -> tuple[Step, Any]:
        step, boost = paths_last(WideSampler._probe_step)(self, state.vector, stream, forced)
        return step._replace(state=Packed(step.state, state.names)), boost

    def _rates(self, state: Array, sampled: bool) -> Array:
        weights = self.rules.values(KERNEL, state).rows("weights", "float64")
        return weights * column(self.multipliers, state) if sampled else weights

    def _probe_step(self, state: Array, stream: Stream, forced: Array | None) -> tuple[Step, Any]:
        values = self.rules.values(KERNEL, state)
        weights = values.rows("weights", "float64")
        shares, boost = self._shares(values, weights), None
        chosen, share_total = draw_row(shares, stream)
        if forced is not None:
            chosen, boost = evenly_if_forced(shares, chosen, stream, forced)
        total = share_total if shares is weights else total_of(weights)
        after, status = standing(self.rules, values, chosen, total, share_total > 0)
        if shares is weights:
            return Step(after, jnp.zeros_like(total), status, chosen), boost
        ratio = (row_for_each(weights, chosen) / total) * (share_total / row_for_each(shares, chosen))
        return Step(after, quick_log(jnp.where(share_total > 0, ratio, 1.0)), status, chosen), boost

    def _shares(self, values: Values, weights: Array) -> Array:
        """The proposal's probabilities, in proportion."""
        if self.shares is Shares.AS_IN_THE_MODEL:
            return weights if self.multipliers is None else weights * column(self.multipliers, weights)
        evenly = jnp.where(weights > 0, 1.0, 0.0)
        if self.shares is Shares.EVENLY:
            return evenly
        failure = values.rows("rises", "bool")
        up = jnp.where(failure, evenly if self.shares is Shares.BALANCED else weights, 0.0)
        down = jnp.where(failure, 0.0, weights)
        up_total, down_total = (jnp.maximum(total_of(part), 1e-300) for part in (up, down))
        return up * (self.rho / up_total) + down * ((1 - self.rho) / down_total)
