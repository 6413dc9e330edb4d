"""One step of a model on arrays, with each transition's weight multiplied by a factor of its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.families.markov.analysis.arrays import ArrayRules
from jaxrare.families.markov.analysis.lookahead import Lookahead
from jaxrare.families.markov.expressions.stacked import Values
from jaxrare.families.markov.samplers.lanewise import draw_row, row_for_each, total_of
from jaxrare.families.markov.samplers.wide_sampler import evenly_if_forced, standing
from jaxrare.hardware.backends import stored
from jaxrare.numerics.streams import Stream
from jaxrare.numerics.vectorised import quick_log
from jaxrare.paths.status import INVALID, MISS, RUNNING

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

    after, status = standing(rules, values, chosen, total, is_open)
    lasts = (left > 0) & is_open & values.rows("moving", "bool")[0]
    status = jnp.where(waits & (status != INVALID), jnp.where(lasts, RUNNING, MISS), status)
    boost = None if boost is None else jnp.where(waits, 1.0, boost)
    return Jump(after, left, log_ratio, stored(status.astype(jnp.int32)), chosen, exposure, total, boost)
