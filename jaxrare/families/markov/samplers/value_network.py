"""The proposal q ∝ p·v for a rule-based model, with log v a small network that is learned.

log v is a slope times the distance from the target's formula, plus a linear term, plus two tanh layers. Under a
time bound it also reads the time left, and each rate is multiplied by v(y)/v(x).
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.markov.analysis.distance import progress_distance
from jaxrare.families.markov.expressions.program import Program, compile_program, evaluate
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.samplers.rule_sampler import RuleSampler, State, jump_sampler
from jaxrare.numerics.arrays import Leaf, Scalar
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING

_WIDTH = 32
# No transition is made more or less likely than this many nats, which keeps its support.
_LARGEST_TILT = 200.0


def _shapes(variables: int) -> list[tuple[int, ...]]:
    inputs = 3 * variables + 4
    return [(2,), (variables,), (inputs, _WIDTH), (_WIDTH,), (_WIDTH, _WIDTH), (_WIDTH,), (_WIDTH,)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ValueSampler:
    """A state is the variables and the time left. `scales` has each variable's least value and range, and last
    the distance's. `horizon` is None without a time bound.
    """

    rules: RuleSampler
    parameters: Leaf
    scales: Leaf
    constants: Any
    horizon: Scalar | None
    distance: Program = field(metadata={"static": True})
    weak: bool = field(metadata={"static": True})

    def log_values(self, states: dict[str, Array], left: Array) -> Array:
        values = jnp.stack([states[name] for name in self.rules.structure.names], axis=-1) - self.scales[0, :-1]
        far = jnp.broadcast_to(self.distance.run(jnp, self.constants, states)[0], values.shape[:1])
        shapes = _shapes(values.shape[1])
        parts = jnp.split(self.parameters, np.cumsum(list(map(math.prod, shapes)))[:-1])
        slopes, linear, *layers = (part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
        time = jnp.full_like(far, 1.0 if self.horizon is None else left / self.horizon)
        others = jnp.stack([far / self.scales[1, -1], jnp.exp(-far), time, jnp.log(time + 1e-3) / 3], axis=-1)
        size = jnp.abs(values)
        # The layers only shape the proposal, whose likelihood ratio is exact in any case, so float32 will do.
        first, shift, second, later, last = (layer.astype(jnp.float32) for layer in layers)
        features = jnp.concatenate([values / self.scales[1, :-1], jnp.log1p(size) / 2, jnp.exp(-size), others], axis=-1)
        hidden = jnp.tanh(jnp.tanh(features.astype(jnp.float32) @ first + shift) @ second + later) @ last
        return hidden + values @ linear - far * (slopes[0] - slopes[1] * others[:, 3])

    def start(self) -> tuple[State, Array]:
        return self.rules.start(), jnp.float64(1 if self.horizon is None else self.horizon)

    def step(self, state: tuple[State, Array], stream: Stream) -> Step:
        return self.probe_step(state, stream, jnp.bool_(False))[0]

    def probe_step(self, state: tuple[State, Array], stream: Stream, forced: Array) -> tuple[Step, Array]:
        (now, left), offers = state, self.rules.offers(state[0])
        log_v = self.log_values({name: jnp.append(offers.after[name], now[name]) for name in now}, left)
        tilt = jnp.clip(jnp.where(offers.hit, 0.0, log_v[:-1]) - log_v[-1], -_LARGEST_TILT, _LARGEST_TILT)
        taken = (offers.weights > 0) & (offers.hit | ~offers.stop)
        rates, open_ = jnp.where(taken, offers.weights * jnp.exp(tilt), 0.0), taken.any() & offers.moving
        running = jnp.cumsum(lax.stop_gradient(jnp.where(forced, taken, rates)))
        chosen = jnp.minimum(jnp.sum(running <= stream.uniform() * running[-1]), len(rates) - 1)
        total, own = jnp.where(open_, rates.sum(), 1.0), jnp.where(offers.moving, offers.weights.sum(), 1.0)
        settled = ~offers.moving & offers.settled[jnp.argmax(offers.weights > 0)]
        status = jnp.where(open_, jnp.where(offers.hit[chosen], HIT, RUNNING), jnp.where(settled, HIT, MISS))
        if self.horizon is None:
            log_ratio = jnp.where(open_, jnp.log(total / own) - tilt[chosen], 0.0)
        else:
            total = jnp.where(open_, total, 0.0)
            delay = lax.stop_gradient(-jnp.log(stream.uniform(1)) / total)
            late = offers.moving & (delay >= left)
            held = jnp.where(offers.moving, (total - own) * jnp.minimum(delay, left), 0.0)
            log_ratio, left = held - jnp.where(open_ & ~late, tilt[chosen], 0.0), left - jnp.minimum(delay, left)
            status = jnp.where(late, HIT if self.weak else MISS, status)
        after = {name: column[chosen] for name, column in offers.after.items()}
        boost = jnp.where(open_, total / jnp.where(open_, rates[chosen], 1.0) / jnp.maximum(taken.sum(), 1), 1.0)
        return Step((after, left), log_ratio, jnp.where(offers.faulty, INVALID, status), chosen), boost


def value_sampler(rules: Rules, reach: Reach) -> ValueSampler:
    """Before any learning, with v = 1."""
    crude = jump_sampler(rules, reach)
    distance = progress_distance(rules, ~reach.avoid if reach.weak else reach.target)
    low, high, initial = crude.ranges.astype(float)
    far = max(float(evaluate(distance, dict(zip(crude.structure.names, initial, strict=True)), 1)[0]), 1)
    # An unbounded variable is measured against the distance to the target.
    low = np.where(initial - low < 1e6, low, initial)
    scales = np.array([[*low, 0], [*np.where(high - low < 1e6, np.maximum(high - low, 1), initial - low + far), far]])
    random = np.random.default_rng(0)
    parts = [random.normal(size=shape) / math.sqrt(shape[0]) * (len(shape) == 2) for shape in _shapes(len(low))]
    program, constants = compile_program([distance])
    horizon = None if reach.time is None else np.float64(reach.time)
    return ValueSampler(
        crude, np.concatenate([part.ravel() for part in parts]), scales, constants, horizon, program, reach.weak
    )
