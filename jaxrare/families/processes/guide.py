"""What steers the paths of a process: a committor, and a control of the noise. Each is a small network.

The committor is the probability of a hit from a state. The control shifts the mean of the normal numbers behind the
noise, and now and then draws one of them from far out in a tail. That is how a heavy tail or a rare shock gets drawn.
Both may build on instantons, the likeliest noise of whole paths, where the state says little until the end. Without
them, a control of many components builds on the direction in which the next score rises fastest.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from jaxrare.families.processes.dynamics import Dynamics, Path, Stepped, details, summaries
from jaxrare.families.processes.instantons import Instantons
from jaxrare.hardware.backends import stored_together
from jaxrare.numerics.arrays import quick_log
from jaxrare.numerics.streams import normals, splitmix, to_uniform


@dataclass(frozen=True)
class _Tuning:
    # The hidden units of the two layers of each network.
    committor_width: int = 32
    control_width: int = 16
    # The networks read at most so many numbers of the state's large arrays, beside their summaries.
    most_details: int = 128
    # A feature is cut off softly at this many standard deviations.
    feature_range: float = 5.0
    # The committor's logarithm is this many times its network's output.
    committor_gain: float = 5.0
    largest_shift: float = 4.0
    # In nats. A component whose share of the tails has all but vanished would never get it back.
    largest_preference: float = 0.7
    # The largest probability of a draw from a tail. The weight of a way that the tails miss grows by its odds.
    most_tails: float = 0.8
    # With fewer components, the network finds the score's gradient by itself.
    many_components: int = 3
    # A defensive draw from a tail begins at this normal number.
    tail_start: float = 1.5
    # Before learning, the control draws from a tail at these log-odds and about this depth. The depth's logarithm has
    # the first spread then, and at least the second.
    tail_log_odds: float = -7.0
    tail_depth: float = 3.5
    first_spread: float = 0.3
    least_spread: float = 0.06


_TUNING = _Tuning()
# The least probability with which a control draws from a tail.
DEFENSIVE = 0.002
LARGEST_EXPONENT = 600.0
Layers = list[tuple[Any, Any]]


class Control(NamedTuple):
    """The `layers` give the shifts, and from which component, how often and how deep to draw from a tail. `tails` has
    a column for each tail: the logs of its share of those draws, of their depth, and of that one's spread.
    """

    layers: Layers
    tails: Any


class Guide(NamedTuple):
    """The committor's logarithm includes the `instantons`' own estimate of it, times their `trust`. Features are
    measured from their `centre`, in their `scale`. Defensive draws end at the normal number `reach`.
    """

    instantons: Instantons
    centre: Any
    scale: Any
    reach: Any
    committor: Layers
    trust: Any
    control: Control


class Steered(NamedTuple):
    """A path, and for each instanton the log of the density of its noise so far under that one, over the model's."""

    path: Path
    evidence: Any


class View(NamedTuple):
    """What the control sees of a state: its `raw` features, and a `direction` to shift the noise in."""

    raw: Any
    direction: Any


class Mixture(NamedTuple):
    """The law of a step's normal numbers. Each has its `shift`. But one of them may come from a tail instead:

    - with the probability `aimed`, at a lognormal depth. The component is picked by the `shares`, and its tail by the
      `sides`;
    - with the probability `defensive`, from any tail, at a log-uniform depth up to the `reach`. Nothing is shifted.

    `sides`, `log_depths` and `spreads` have a row for the lower tails and one for the upper. A state makes all draws
    `deeper`.
    """

    shift: Array
    aimed: Array
    shares: Array
    sides: Array
    log_depths: Array
    deeper: Array
    spreads: Array
    defensive: Array
    reach: Array

    def draw(self, bits: Array) -> Array:
        size, extra = len(self.shift), splitmix(bits, jnp.int32(-2))
        kind, place, side, depth = (to_uniform(splitmix(extra, jnp.int32(number))) for number in range(4))
        is_aimed, is_defensive = kind < self.aimed, kind > 1 - self.defensive
        component = jnp.where(is_aimed, jnp.sum(jnp.cumsum(self.shares)[:-1] <= place), (place * size).astype(int))
        is_upper = side < jnp.where(is_aimed, self.sides[1, component], 0.5)
        tail = is_upper.astype(int), component
        deviation = self.spreads[tail] * normals(splitmix(extra, jnp.int32(4)), ())
        aimed_depth = self.log_depths[tail] + self.deeper + deviation
        in_tail = jnp.exp(jnp.where(is_aimed, aimed_depth, math.log(_TUNING.tail_start) + depth * self._span))
        is_replaced = (is_aimed | is_defensive) & (jnp.arange(size) == component)
        usual = ~is_defensive * self.shift + normals(bits, (size,))
        return stored_together(jnp.where(is_replaced, jnp.where(is_upper, in_tail, -in_tail), usual))

    def log_density(self, drawn: Array) -> Array:
        """Over that of the model."""

        def of_tail(values: Array) -> Array:
            return jnp.where(drawn < 0, values[0], values[1])

        depth = jnp.maximum(jnp.abs(drawn), 1e-9)
        log_depth = quick_log(depth)
        # For each component: the density of a draw from its tail, over that of the normal number which it replaces.
        surprise = (log_depth - of_tail(self.log_depths) - self.deeper) * of_tail(1 / self.spreads)
        log_aimed = jnp.minimum(((drawn - self.shift) ** 2 - surprise**2) / 2 - log_depth, LARGEST_EXPONENT)
        aimed = self.shares * of_tail(self.sides / self.spreads) * jnp.exp(log_aimed)
        is_in_reach = (depth > _TUNING.tail_start) & (depth <= self.reach)
        defensive = is_in_reach * jnp.exp(jnp.minimum(drawn**2 / 2 - log_depth, LARGEST_EXPONENT))

        shifted = 1 - self.aimed - self.defensive + self.aimed * aimed.sum()
        unshifted = self.defensive * defensive.sum() * math.sqrt(2 * math.pi) / (2 * len(drawn) * self._span)
        log_shift = jnp.sum(self.shift * (drawn - self.shift / 2))
        unit = lax.stop_gradient(jnp.maximum(log_shift, 0))
        log_density = unit + _log(jnp.exp(log_shift - unit) * shifted + jnp.exp(-unit) * unshifted + 1e-300)
        # Where the terms above were cut off, they would give a huge weight in place of a vanishing one.
        is_cut_off = jnp.maximum(jnp.abs(drawn - self.shift), depth).max() ** 2 / 2 > LARGEST_EXPONENT
        return jnp.where(is_cut_off, LARGEST_EXPONENT, log_density)

    @property
    def _span(self) -> Array:
        return jnp.log(self.reach / _TUNING.tail_start)


@jax.custom_jvp
def _log(x: Array) -> Array:
    """With a derivative. `quick_log` has none, since that would slow the tracing of every kernel."""
    return quick_log(x)


_log.defjvps(lambda change, _, x: change / x)


def first_state(dynamics: Dynamics, guide: Guide) -> Steered:
    """An instanton's evidence starts at the log of its density, so that the likelier ones count for more."""
    return Steered(dynamics.start, -jnp.sum(guide.instantons.noise**2, axis=(1, 2)) / 2)


def steered_step(
    dynamics: Dynamics, guide: Guide, state: Steered, time: Array, drawn: Array, bits: Array
) -> tuple[Steered, Stepped]:
    stepped = dynamics.step(state.path, time, drawn, splitmix(bits, jnp.int32(-3)))
    shifts = _shifts_of_instantons(dynamics, guide, state.path, time)
    return Steered(stepped.path, state.evidence + jnp.sum(shifts * (drawn - shifts / 2), axis=1)), stepped


def _shifts_of_instantons(dynamics: Dynamics, guide: Guide, path: Path, time: Array) -> Array:
    shifts = jnp.take(guide.instantons.noise, time, axis=1, mode="clip")
    return jnp.linalg.norm(shifts) * _ascent(dynamics, path, time)[None] if guide.instantons.are_too_many else shifts


def _ascent(dynamics: Dynamics, path: Path, time: Array) -> Array:
    """The unit direction of the noise in which the next score rises fastest, or 0."""

    def next_score(noise: Array) -> Array:
        return dynamics.step(path, time, noise, jnp.uint64(0)).path.score

    slope = jax.grad(next_score)(jnp.zeros(dynamics.program.size))
    return jnp.nan_to_num(slope / jnp.linalg.norm(slope), posinf=0, neginf=0)


def log_evidence(state: Steered) -> Array:
    """The instantons' estimate of the committor."""
    return logsumexp(state.evidence) if state.evidence.size else jnp.float64(0)


def _progress(dynamics: Dynamics, score: Array) -> Array:
    """From the start toward the threshold. Far beyond either it is a logarithm, so that a heavy tail leaves detail."""
    start = jnp.where(jnp.isfinite(dynamics.start.score), dynamics.start.score, 0)
    share = (score - start) / jnp.where(dynamics.above != start, dynamics.above - start, 1)
    return jnp.sign(share) * quick_log(1 + jnp.abs(share))


def raw_features(dynamics: Dynamics, instantons: Instantons, state: Steered, time: Array) -> Array:
    """The instantons' evidence comes first."""
    path, steps = state.path, dynamics.program.steps
    parts = [log_evidence(state)[None], _progress(dynamics, path.score)[None], summaries(path)]
    if steps is not None:
        left = (steps - time).astype(jnp.float32)
        parts.append(jnp.stack([left, jnp.log(left + 1)]))
    # Where many directions are alike, a network would learn only those of its few examples.
    if (large := details(path)) and not instantons.are_too_many:
        parts.append(jnp.concatenate(large)[: _TUNING.most_details])
    return jnp.clip(jnp.concatenate([part.astype(jnp.float32) for part in parts]), -1e15, 1e15)


def view_of(dynamics: Dynamics, guide: Guide, state: Steered, time: Array) -> View:
    program, direction = dynamics.program, jnp.zeros(dynamics.program.size)
    if state.evidence.size:
        direction = jax.nn.softmax(state.evidence) @ _shifts_of_instantons(dynamics, guide, state.path, time)
    elif program.is_differentiable and program.size >= _TUNING.many_components:
        direction = _ascent(dynamics, state.path, time)
    return View(raw_features(dynamics, guide.instantons, state, time), direction)


def _bounded(x: Array, bound: float = 1.0) -> Array:
    """Much like `bound * tanh(x / bound)`, but a CPU vectorises it."""
    return x * lax.rsqrt(1 + (x / bound) ** 2)


def _network(layers: Layers, guide: Guide, raw: Array) -> Array:
    """Two hidden layers, beside a linear term."""
    features = _bounded((raw - guide.centre) / guide.scale, _TUNING.feature_range)
    (first, first_bias), (second, second_bias), (last, last_bias), (linear, _) = layers
    hidden = jax.nn.soft_sign(second @ jax.nn.soft_sign(first @ features + first_bias) + second_bias)
    return last @ hidden + last_bias + linear @ features


def log_committor(guide: Guide, raw: Array) -> Array:
    """It may exceed 0."""
    return _TUNING.committor_gain * _network(guide.committor, guide, raw)[0] + guide.trust * raw[0]


def mixture_at(guide: Guide, view: View, strength: Any, defensive: Any) -> Mixture:
    """The control acts with this `strength`, from 0 to 1."""
    outputs = _network(guide.control.layers, guide, view.raw)
    log_shares, log_depths, log_spreads = guide.control.tails.reshape(3, 2, -1)
    (own, preferences), (gain, log_odds, deeper) = jnp.split(outputs[:-3], 2), outputs[-3:]
    # The errors of all components add up in the weight, so each moves less where they are many.
    shift = _bounded(own / math.sqrt(len(own)), _TUNING.largest_shift)
    shift *= not guide.instantons.are_too_many
    shift += (1 + gain if guide.instantons.count else 2 * gain) * view.direction
    return Mixture(
        shift=(strength * shift).astype(jnp.float64),
        aimed=(_TUNING.most_tails - defensive)
        * strength
        * jax.nn.sigmoid(2 * log_odds + _TUNING.tail_log_odds).astype(float),
        shares=_shares(logsumexp(3 * log_shares, axis=0) + _bounded(preferences, _TUNING.largest_preference)),
        sides=jax.nn.softmax(3 * log_shares.astype(jnp.float64), axis=0),
        log_depths=math.log(_TUNING.tail_depth) + _bounded(log_depths).astype(jnp.float64),
        deeper=_bounded(deeper).astype(jnp.float64) / 2,
        spreads=_TUNING.least_spread + _TUNING.first_spread * jnp.exp(2 * _bounded(log_spreads).astype(jnp.float64)),
        defensive=jnp.asarray(defensive, jnp.float64),
        reach=guide.reach,
    )


def _shares(logs: Array) -> Array:
    if len(logs) == 1:
        return jnp.ones(1)
    sizes = jnp.exp(logs - logs.max()).astype(jnp.float64)
    return sizes / sizes.sum()


def with_shifts_scaled(control: Control, factor: Array) -> Control:
    """Those that it has learned."""
    *hidden, (last, bias), (linear, unused) = control.layers
    factors = jnp.where(jnp.arange(len(bias)) < (len(bias) - 3) // 2, factor, 1)
    return control._replace(
        layers=[*hidden, (last * factors[:, None], bias * factors), (linear * factors[:, None], unused)]
    )


def blank_guide(dynamics: Dynamics, instantons: Instantons) -> Guide:
    """It follows the instantons, if there are any. Needs float64."""
    state = Steered(dynamics.start, np.zeros(instantons.count))
    features, random = (
        jax.eval_shape(raw_features, dynamics, instantons, state, np.int32(0)).size,
        np.random.default_rng(0),
    )

    def layers(width: int, outputs: int) -> Layers:
        hidden = [random.normal(size=(width, inputs)) / math.sqrt(inputs) for inputs in (features, width)]
        matrices = [*hidden, np.zeros((outputs, width)), np.zeros((outputs, features))]
        return [(each.astype(np.float32), np.zeros(len(each), np.float32)) for each in matrices]

    committor, size = layers(_TUNING.committor_width, 1), dynamics.program.size
    control = Control(layers(_TUNING.control_width, 2 * size + 3), np.zeros((3, 2 * size), np.float32))
    centre, scale = np.zeros(features, np.float32), np.ones(features, np.float32)
    return Guide(instantons, centre, scale, np.float64(10), committor, np.float32(1), control)
