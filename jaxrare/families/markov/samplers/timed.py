"""A sampler of a CTMC's jump chain, given holding times and a deadline."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.numerics.arrays import Scalar, quick_log
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Timed:
    """The state is the inner one and the time left. `rates` has each entry's source's; None asks `inner.rate`.

    `forcing` conditions the first jump, or every one, on coming in time. A `weak` path hits if time runs out.
    """

    inner: Any
    rates: Any
    horizon: Scalar
    forcing: str = field(metadata={"static": True})
    weak: bool = field(metadata={"static": True})

    def start(self) -> tuple[object, Array]:
        return self.inner.start(), jnp.float64(self.horizon)

    def step(self, state: tuple[object, Array], stream: Stream) -> Step:
        return self._timed(state, stream, self.inner.step(state[0], stream))

    def probe_step(self, state: tuple[object, Array], stream: Stream, forced: Array) -> tuple[Step, Array]:
        step, boost = self.inner.probe_step(state[0], stream, forced)
        return self._timed(state, stream, step), boost

    def observe(self, step: Step) -> tuple[object, Array]:
        """For `RecordedPaths`: a table's own state, and the time left. A jump that comes too late is not made."""
        after, left = step.state
        if self.rates is not None:
            after = jnp.where(left > 0, self.inner.observe(step), self.inner.source[step.transition])
        return after, jnp.maximum(left, 0.0)

    def _timed(self, state: tuple[object, Array], stream: Stream, step: Step) -> Step:
        before, left = state
        if self.rates is None:
            rate = self.inner.rate(before)
        else:
            rate = self.rates.at[step.transition].get(mode="promise_in_bounds", wrap_negative_indices=False)
        if getattr(self.inner, "multipliers", None) is not None:
            return self._quickened(left, stream, step, rate, self.inner.rate(before, sampled=True))
        if self.forcing == "off":
            after, log_ratio = left + quick_log(stream.uniform(1)) / rate, step.log_ratio
            late = ~(after > 0)
        else:
            forced = (self.forcing == "always") | (left == self.horizon)
            chance = jnp.where(forced, -jnp.expm1(-rate * left), 1.0)
            after = left + jnp.log1p(-stream.uniform(1) * chance) / rate
            late, log_ratio = ~(after > 0), step.log_ratio + jnp.log(chance)
        status = jnp.where(late & (step.status != INVALID), HIT if self.weak else MISS, step.status)
        return Step((step.state, after), jnp.where(late, 0.0, log_ratio), status, step.transition)

    def _quickened(self, left: Array, stream: Stream, step: Step, own: Array, rate: Array) -> Step:
        """Multipliers change the rate of leaving too."""
        delay = jnp.minimum(-jnp.log(stream.uniform(1)) / rate, left)
        late = delay >= left
        jump = jnp.where(late, 0.0, step.log_ratio + jnp.log(own / rate))
        status = jnp.where(late & (step.status != INVALID), HIT if self.weak else MISS, step.status)
        return Step((step.state, left - delay), jump + (rate - own) * delay, status, step.transition)
