"""Sampling a model with many transitions from its rules, with the state in one array."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.analysis.arrays import ArrayRules
from jaxrare.families.markov.analysis.lanewise import (
    KERNEL,
    Packed,
    draw_row,
    paths_last,
    row_for_each,
    state_after,
    total_of,
)
from jaxrare.families.markov.analysis.lookahead import Lookahead
from jaxrare.families.markov.expressions.stacked import Values
from jaxrare.families.markov.samplers.blocks import Shares
from jaxrare.hardware.backends import stored
from jaxrare.numerics.arrays import Scalar, quick_log
from jaxrare.numerics.rows import column
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import INVALID, MISS, RUNNING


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

    def row(self, step: Step) -> Array:
        return step.state.vector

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
        after, status = state_after(self.rules, values, chosen, total, share_total > 0)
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


# One step of a model on arrays, with each transition's weight multiplied by a factor of its own.

jax.tree_util.register_dataclass(Lookahead)

# In nats. It keeps every transition's support, and fits a float32.
_LARGEST_TILT = 80


class Jump(NamedTuple):
    """`chosen` is beyond the last transition if the step only let time pass. The proposal expected each transition
    `exposure` times its share. `rate` is the model's total weight, and `boost` is as for `Probeable`.
    """

    after: Array
    left: Array
    log_ratio: Array
    status: Array
    chosen: Array
    exposure: Array
    rate: Array
    boost: Array | None


def tilted(weights: Array, tilts: Array, blocked: Array | bool) -> Array:
    """The tilts only shape the proposal, whose likelihood ratio is exact in any case, so float32 will do."""
    factors = jnp.exp(jnp.clip(stored(tilts.astype(jnp.float32)), -_LARGEST_TILT, _LARGEST_TILT))
    return stored(jnp.where(blocked, 0.0, weights * factors))


def jump(
    rules: ArrayRules,
    values: Values,
    weights: Array,
    shares: Array,
    stream: Stream,
    timed: Any,
    left: Array,
    hold: Array,
    forced: Array | None = None,
) -> Jump:
    """If it is `timed`, the shares are rates. They hold for at most the time `hold`, out of the time that is `left`."""
    (chosen, share_total), total, boost = draw_row(shares, stream), total_of(weights), None
    if forced is not None:
        chosen, boost = evenly_if_forced(shares, chosen, stream, forced)
    is_open, delay = share_total > 0, -quick_log(stream.uniform(1)) / share_total
    waits = timed & ~(delay < hold)
    spent = jnp.where(waits, hold, delay)
    ratio = row_for_each(weights, chosen) / row_for_each(shares, chosen) * jnp.where(timed, 1.0, share_total / total)
    log_ratio = quick_log(jnp.where(is_open & ~waits, ratio, 1.0)) + jnp.where(
        timed, (share_total - total) * spent, 0.0
    )
    exposure = jnp.where(is_open, jnp.where(timed, spent, 1 / share_total), 0.0)
    left, chosen = jnp.where(timed, left - spent, left), jnp.where(waits, len(weights), chosen)
    left, log_ratio, chosen, exposure = stored((left, log_ratio, chosen, exposure))

    after, status = state_after(rules, values, chosen, total, is_open)
    lasts = (left > 0) & is_open & values.rows("moving", "bool")[0]
    status = jnp.where(waits & (status != INVALID), jnp.where(lasts, RUNNING, MISS), status)
    boost = None if boost is None else jnp.where(waits, 1.0, boost)
    return Jump(after, left, log_ratio, stored(status.astype(jnp.int32)), chosen, exposure, total, boost)
