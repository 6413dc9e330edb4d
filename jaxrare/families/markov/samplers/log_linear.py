"""The log-linear proposal: a transition's weight is multiplied by exp(Σ θ·Δφ·b).

Δφ is what the transition does to the gap and to each feature. b are a few functions of the gap, the time left and the
distance to the avoided set. Each disjunct of the target has its own θ, and a path draws its disjunct first.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.analysis.lanewise import KERNEL, Packed, draw_row, paths_last, row_for_each, total_of
from jaxrare.families.markov.analysis.lookahead import Lookahead
from jaxrare.families.markov.expressions.stacked import Values
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.questions.events import clock_limit
from jaxrare.families.markov.samplers.wide_sampler import Jump, jump, tilted
from jaxrare.hardware.backends import stored
from jaxrare.numerics.arrays import Leaf, Scalar
from jaxrare.numerics.rows import column
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, MISS

# Beyond those of a choice among the transitions.
_DISJUNCT_DRAW = 20
# The rates are set anew after a quarter of the time left, but within these shares of the time bound.
_SHORTEST_HOLD, _LONGEST_HOLD = 1 / 1000, 1 / 25
# The number of functions b.
_WITH_TIME, _WITHOUT_TIME, _FOR_AVOIDING = 8, 6, 2


class Tilted(NamedTuple):
    """One step with what it was drawn from. `basis` has the functions b, and `changes` the features' pairs."""

    jump: Jump
    gap: Array
    gap_changes: Array
    changes: Array
    basis: Array
    shares: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogLinear:
    """A state is the variables, the disjunct or −1, and the time left. `horizon` is the bound on the time or
    the steps.
    """

    ahead: Lookahead
    coefficients: Leaf
    log_shares: Leaf
    horizon: Scalar
    in_time: bool = field(metadata={"static": True})
    in_steps: bool = field(metadata={"static": True})

    # On a CPU.
    lanes = 256

    @property
    def waiting(self) -> int:
        """The transition of a step that only lets time pass."""
        return self.ahead.rules.structure.transitions

    @property
    def has_bound(self) -> bool:
        return self.in_time or self.in_steps

    def start(self) -> tuple[Packed, Array, Array]:
        rules = self.ahead.rules
        return Packed(rules.start, rules.structure.names), jnp.int32(-1), jnp.float64(self.horizon)

    def step(self, state: Any, stream: Stream) -> Step:
        return self.probe_step(state, stream, None)[0]

    def probe_step(self, state: Any, stream: Stream, forced: Array | None) -> tuple[Step, Any]:
        step, boost = paths_last(LogLinear._probe_step)(self, state[0].vector, *state[1:], stream, forced)
        return step._replace(state=(Packed(step.state[0], state[0].names), *step.state[1:])), boost

    def _probe_step(
        self, state: Array, disjunct: Array, left: Array, stream: Stream, forced: Array | None
    ) -> tuple[Step, Any]:
        log_ratio = jnp.zeros_like(left)
        if self.ahead.disjuncts > 1:
            shares = jnp.broadcast_to(column(jnp.exp(self.log_shares), state), (self.ahead.disjuncts, *disjunct.shape))
            drawn, total = draw_row(shares, stream, _DISJUNCT_DRAW)
            log_ratio = jnp.where(disjunct < 0, jnp.log(total) - self.log_shares[drawn], 0.0)
            disjunct = jnp.where(disjunct < 0, drawn, disjunct)
        taken = self.credited(self.tilted_step(state, disjunct, left, stream, forced=forced).jump, disjunct)
        return Step(
            (taken.after, disjunct, taken.left), log_ratio + taken.log_ratio, taken.status, taken.chosen
        ), taken.boost

    def credited(self, taken: Jump, disjunct: Array) -> Jump:
        """With only the disjunct's share of a hit."""
        if self.ahead.disjuncts == 1:
            return taken
        credit = jnp.where(
            taken.status == HIT, self.ahead.credit(self.ahead.rules.values(KERNEL, taken.after), disjunct), 1
        )
        log_ratio = taken.log_ratio + jnp.log(jnp.where(credit > 0, credit, 1.0))
        return taken._replace(log_ratio=log_ratio, status=jnp.where(credit > 0, taken.status, MISS))

    def tilted_step(
        self,
        state: Array,
        disjunct: Array,
        left: Array,
        stream: Stream,
        ahead_by: Any = 0.0,
        forced: Array | None = None,
    ) -> Tilted:
        """The proposal's clock may be `ahead_by` a share of the bound. Outside the bound, it tilts nothing."""
        ahead, values = self.ahead, self.ahead.rules.values(KERNEL, state)
        (gap, gaps_after), changes = ahead.own_gap(values, disjunct), ahead.feature_changes(values)
        gap_changes = stored(jnp.clip(gaps_after - stored(gap), -1e3, 1e3))
        basis = stored(self._basis(values, gap, disjunct, left, ahead_by))
        weights = stored(values.rows("weights", "float64"))
        shares = self._shares(values, disjunct, basis, gap_changes, changes, weights)
        hold = jnp.minimum(left, jnp.clip(left / 4, _SHORTEST_HOLD * self.horizon, _LONGEST_HOLD * self.horizon))
        taken = jump(ahead.rules, values, weights, shares, stream, np.bool_(self.in_time), left, hold, forced)
        return Tilted(taken._replace(left=taken.left - self.in_steps), gap, gap_changes, changes, basis, shares)

    def log_density_against(self, step: Tilted, state: Array, disjunct: Array, left: Array) -> Array:
        """Of a `step` from these states that another proposal drew: its density under this one, over the other's."""
        values, taken = self.ahead.rules.values(KERNEL, state), step.jump
        basis, weights = self._basis(values, step.gap, disjunct, left, 0.0), values.rows("weights", "float64")
        shares = self._shares(values, disjunct, basis, step.gap_changes, step.changes, weights)
        own, other = total_of(shares), total_of(step.shares)
        holding = (other - own) * taken.exposure if self.in_time else jnp.log(other / own)
        choice = jnp.log(row_for_each(shares, taken.chosen) / row_for_each(step.shares, taken.chosen))
        return jnp.where(other > 0, holding + jnp.where(taken.chosen < self.waiting, choice, 0.0), 0.0)

    def _shares(
        self, values: Values, disjunct: Array, basis: Array, gap_changes: Array, changes: Array, weights: Array
    ) -> Array:
        ahead = self.ahead
        if ahead.disjuncts > 1:
            basis = basis * (column(np.arange(ahead.disjuncts), basis)[:, None] == disjunct)
        table = jnp.swapaxes(self.coefficients, 0, 1).reshape(ahead.feature_count + 1, -1).astype(jnp.float32)
        slopes = jnp.dot(table, basis.reshape(-1, *disjunct.shape), precision="highest")
        tilts = slopes[0] * gap_changes + ahead.weighted_changes(values, changes, slopes[1:])
        return tilted(weights, tilts, ahead.is_blocked(values))

    def scores(self, step: Tilted) -> Array:
        """The derivative of the log of the step's density under the proposal, in the disjunct's coefficients."""
        taken, pairs = step.jump, self.ahead.structure.features
        fired = column(np.arange(len(step.shares), dtype=np.int32), step.shares) == taken.chosen
        surprise = stored((fired - step.shares * taken.exposure).astype(jnp.float32))
        by_feature = pairs.by_number(KERNEL, step.changes * pairs.by_transition.spread(surprise))
        return stored(jnp.concatenate([total_of(surprise * step.gap_changes)[None], by_feature]))[:, None] * step.basis

    def _basis(self, values: Values, gap: Array, disjunct: Array, left: Array, ahead_by: Any) -> Array:
        first, structure = self.ahead.first_gaps[jnp.maximum(disjunct, 0)], self.ahead.structure
        gap = jnp.clip(gap, 1, 2 * first)
        far, one = gap / first, jnp.ones_like(gap)
        if self.has_bound or structure.has_counter:
            time = left / self.horizon - ahead_by if self.has_bound else values.rows("counter", "float64")[0]
            one, time = one * ((time >= 0) & (time <= 1)), jnp.clip(time, 0, 1).astype(jnp.float32)
            basis: list[Any] = [1, time, time**2, time**3, far, far * time, jnp.log(time + 2e-3) / 3, jnp.log(far) / 3]
        else:
            # The last tells waiting for a climb from being on one.
            basis = [1, far, far**2, jnp.log(far) / 3, 1 / gap, far >= 1]
        if structure.avoids:
            danger = 1 / jnp.fmax(values.rows("safety", "float32")[0], 1)
            basis += [danger, danger**2]
        return jnp.stack([one * each for each in basis])


def log_linear(ahead: Lookahead, reach: Reach) -> LogLinear:
    """It starts with no tilt, and with equal shares for the disjuncts."""
    in_time, in_steps = reach.time is not None, clock_limit(reach) > 0
    functions = _WITH_TIME if in_time or in_steps or ahead.structure.has_counter else _WITHOUT_TIME
    shape = ahead.disjuncts, ahead.feature_count + 1, functions + _FOR_AVOIDING * ahead.structure.avoids
    horizon = np.float64(reach.time or clock_limit(reach) or 1)
    return LogLinear(
        ahead, np.zeros(shape), np.full(ahead.disjuncts, -np.log(ahead.disjuncts)), horizon, in_time, in_steps
    )
