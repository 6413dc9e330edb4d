"""Sampling a rule-based model straight from its rules."""

import math
import operator
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.families.markov.analysis.arrays import array_rules, is_wide
from jaxrare.families.markov.analysis.lanewise import Packed
from jaxrare.families.markov.expressions.expression import BOOL
from jaxrare.families.markov.expressions.program import Program, compile_program
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.rules import Rules, variables_of
from jaxrare.families.markov.models.transitions import Layout, compile_rules, multiplied_out
from jaxrare.families.markov.proposals.schemes import (
    CRUDE,
    SUPPORT_FLOOR,
    UNIFORM,
    Biasing,
    Scheme,
    ValueFunction,
    log_value_at,
)
from jaxrare.families.markov.questions.events import CLOCK, directions_of, ending, ranges_of, without_value
from jaxrare.families.markov.samplers.blocks import (
    Actions,
    Shares,
    any_in,
    blocks_of,
    draw,
    draw_unchanged,
    entry_at,
    total_of,
)
from jaxrare.families.markov.samplers.timed import Timed
from jaxrare.families.markov.samplers.wide_sampler import WideSampler
from jaxrare.numerics.arrays import Leaf, Scalar, once, quick_log
from jaxrare.numerics.streams import Stream
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING

State = dict[str, Array]


class _Structure(NamedTuple):
    names: tuple[str, ...]
    booleans: frozenset[str]
    layout: Layout
    ending: Program
    shares: Shares
    level: Program | None
    value: ValueFunction | None


class Offers(NamedTuple):
    """Every transition of a state, with where it leads and how a path stands there."""

    weights: Array
    after: State
    hit: Array
    stop: Array
    settled: Array
    moving: Array
    faulty: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RuleSampler:
    """A state maps each variable, and the clock if the question needs one, to an int32.

    `ranges` has the lowest, highest and initial values. `constants` belong to the rules, the ending and the level.
    """

    ranges: Leaf
    constants: tuple[Any, Any, Any]
    rho: Scalar
    structure: _Structure = field(metadata={"static": True})
    # With the model's own shares, a factor on each transition's weight.
    multipliers: Any = None

    @property
    def transitions(self) -> int:
        return sum(math.prod(map(len, parts)) for parts in self.structure.layout.actions)

    def start(self) -> State:
        return {name: self.ranges[2, index] for index, name in enumerate(self.structure.names)}

    def state_from(self, vector: Array) -> State:
        return {name: vector[index] for index, name in enumerate(self.structure.names)}

    def row(self, step: Step) -> Array:
        return jnp.stack([step.state[name] for name in self.structure.names])

    def rate(self, state: State, sampled: bool = False) -> Array:
        """XLA shares this work with the step's."""
        actions = self.structure.layout.run(jnp, self.constants[0], state)[1]
        weights = blocks_of(actions, lambda branch: jnp.float64(branch.weight), operator.mul)
        return total_of(self._multiplied(weights) if sampled else weights)

    def sampled_rates(self, state: State) -> Array:
        return self.offers(state).weights * self.multipliers

    def _multiplied(self, weights: list[Array]) -> list[Array]:
        ends = np.cumsum([block.size for block in weights])
        return [
            block * (self.multipliers[end - block.size : end] if block.ndim else self.multipliers[end - 1])
            for block, end in zip(weights, ends.tolist(), strict=True)
        ]

    def offers(self, state: State) -> Offers:
        faulty, actions = self.structure.layout.run(jnp, self.constants[0], state)
        weights, moves = (
            jnp.concatenate([jnp.ravel(block) for block in blocks_of(actions, read, join)])
            for read, join in ((lambda x: jnp.float64(x.weight), operator.mul), (lambda x: x.moves, operator.or_))
        )
        after, outside = jax.vmap(lambda chosen: self._apply(state, actions, chosen))(jnp.arange(weights.size))
        enabled = weights > 0
        # A transition that is not enabled may lead anywhere, so it stays instead.
        after = {name: jnp.where(enabled, column, state[name]) for name, column in after.items()}
        hit, stop, settled, undefined = (
            jnp.broadcast_to(x, weights.shape) for x in self.structure.ending.run(jnp, self.constants[1], after)
        )
        faulty = faulty | jnp.any(enabled & (outside | undefined)) | (weights.sum() == jnp.inf)
        return Offers(weights, after, hit, stop, settled, jnp.any(enabled & moves), faulty)

    def step(self, state: State, stream: Stream) -> Step:
        return self.probe_step(state, stream, None)[0]

    def probe_step(self, state: State, stream: Stream, forced: Array | None) -> tuple[Step, Any]:
        faulty, actions = self.structure.layout.run(jnp, self.constants[0], state)
        if self.structure.shares is Shares.AS_IN_THE_MODEL and self.multipliers is None and forced is None:
            chosen, total, moving = draw_unchanged(actions, stream)
            return self._taking(state, actions, once(chosen), moving, moving, faulty | (total == jnp.inf)), None
        weights = blocks_of(actions, lambda branch: jnp.float64(branch.weight), operator.mul)
        moves = blocks_of(actions, lambda branch: branch.moves, operator.or_)
        total = once(total_of(weights))
        if all(move is np.True_ for move in moves):
            moving = total > 0
        else:
            moving = reduce(operator.or_, (any_in((w > 0) & move) for w, move in zip(weights, moves, strict=True)))
        weights, shares, unsupported = self._shares(state, actions, weights)
        chosen, share_total = draw(shares, stream.uniform())
        if forced is not None:
            even, offered = draw([jnp.where(share > 0, 1.0, 0.0) for share in shares], stream.uniform())
            chosen = jnp.where(forced, even, chosen)
        chosen, share_total = once(chosen), once(share_total)
        open_ = moving & (share_total > 0)
        ratio = (entry_at(weights, chosen) / total) * (share_total / entry_at(shares, chosen))
        step = self._taking(state, actions, chosen, moving, open_, faulty | unsupported | (total == jnp.inf))
        # With multipliers, the holding time is weighed even where only self-loops are left, so the jump must be too.
        weighed = open_ if self.multipliers is None else share_total > 0
        boost = None if forced is None else jnp.where(open_, share_total / entry_at(shares, chosen) / offered, 1.0)
        return step._replace(log_ratio=quick_log(once(jnp.where(weighed, ratio, 1.0)))), boost

    def _taking(
        self,
        state: State,
        actions: Actions,
        chosen: Array,
        moving: Array | bool,
        open_: Array | bool,
        invalid: Array | bool,
    ) -> Step:
        """The model may have no way to keep `moving`, and the proposal none `open_`."""
        after, outside = self._apply(state, actions, chosen)
        hit, stop, settled, undefined = self.structure.ending.run(jnp, self.constants[1], after)
        # In 32 bits, twice as many lanes fit into a vector.
        status = jnp.where(open_ & hit, HIT, jnp.where(stop | ~open_, MISS, np.int32(RUNNING)))
        status = jnp.where(moving, status, jnp.where(settled, HIT, np.int32(MISS)))
        return Step(after, 0.0, once(jnp.where(invalid | outside | undefined, INVALID, status)), chosen)

    def _apply(self, state: State, actions: Actions, chosen: Array) -> tuple[State, Any]:
        """The state after transition number `chosen`, and whether it is out of range."""
        values, first = dict[str, Any](state), 0
        for parts in actions:
            size = stride = math.prod(map(len, parts))
            for part in parts:
                stride //= len(part)
                for index, branch in enumerate(part):
                    if len(parts) == 1:
                        taken = chosen == first + index
                    else:
                        taken = (
                            (chosen >= first)
                            & (chosen < first + size)
                            & ((chosen - first) // stride % len(part) == index)
                        )
                    for name, new in branch.updates.items():
                        values[name] = jnp.where(taken, new, values[name])
            first += size
        outside = False
        for index, name in enumerate(self.structure.names):
            low, high, value = self.ranges[0, index], self.ranges[1, index], values[name]
            values[name] = jnp.minimum(value + 1, high) if name == CLOCK else value.astype(jnp.int32)
            if name != CLOCK and value is not state[name] and name not in self.structure.booleans:
                outside |= (value < low) | (value > high) | (value != values[name])
        return values, outside

    def _shares(self, state: State, actions: Actions, weights: list[Array]) -> tuple[list[Array], list[Array], Any]:
        """The blocks of weights, the proposal's in proportion, and whether a value function is at fault."""
        structure = self.structure
        if structure.shares is Shares.AS_IN_THE_MODEL or not weights:
            return weights, weights if self.multipliers is None else self._multiplied(weights), False
        if structure.shares is Shares.EVENLY:
            return weights, [jnp.where(w > 0, 1.0, 0.0) for w in weights], False
        if structure.level is None and structure.value is None:
            rises = blocks_of(actions, lambda branch: branch.rise, operator.add)
            return weights, self._biased(weights, [rise > 0 for rise in rises]), False
        flat = jnp.concatenate([jnp.ravel(w) for w in weights])
        after, outside = jax.vmap(lambda chosen: self._apply(state, actions, chosen))(jnp.arange(flat.size))
        if structure.level is not None:
            (now,), (then,) = (structure.level.run(jnp, self.constants[2], x) for x in (state, after))
            return [flat], self._biased([flat], [then > now]), False
        hit, stop, *_ = structure.ending.run(jnp, self.constants[1], after)
        readable = {n: x.astype(bool if n in structure.booleans else jnp.int64) for n, x in after.items() if n != CLOCK}
        assert structure.value is not None
        log_v = jax.vmap(partial(log_value_at, structure.value))(readable)
        unsupported = jnp.any((flat > 0) & (outside | (~hit & ~stop & ~jnp.isfinite(log_v))))
        terms = jnp.where((flat > 0) & (hit | ~stop), jnp.log(flat) + jnp.where(hit, 0.0, log_v), -jnp.inf)
        shares = jnp.maximum(jnp.exp(terms - terms.max()), SUPPORT_FLOOR)
        return [flat], [jnp.where(terms > -jnp.inf, shares, 0.0)], unsupported

    def _biased(self, weights: list[Array], failures: list[Any]) -> list[Array]:
        pairs = list(zip(weights, failures, strict=True))
        balanced = self.structure.shares is Shares.BALANCED
        up = [jnp.where(failure, jnp.where(w > 0, 1.0, 0.0) if balanced else w, 0.0) for w, failure in pairs]
        down = [jnp.where(failure, 0.0, w) for w, failure in pairs]
        to_up, to_down = (
            share / jnp.maximum(total_of(part), 1e-300) for share, part in ((self.rho, up), (1 - self.rho, down))
        )
        return [jnp.where(failure, a * to_up, w * to_down) for a, (w, failure) in zip(up, pairs, strict=True)]


def _shares_of(scheme: Scheme | Biasing | ValueFunction) -> Shares:
    if isinstance(scheme, Scheme):
        return {CRUDE: Shares.AS_IN_THE_MODEL, UNIFORM: Shares.EVENLY}[scheme]
    if isinstance(scheme, Biasing):
        return Shares.BALANCED if scheme.balanced else Shares.BIASED
    return Shares.BY_VALUE


def rule_sampler(
    rules: Rules, reach: Reach, scheme: Scheme | Biasing | ValueFunction = CRUDE
) -> RuleSampler | WideSampler | Timed:
    """`reach` holds expressions."""
    reads_successors = isinstance(scheme, ValueFunction) or (isinstance(scheme, Biasing) and scheme.level is not None)
    sampler = (wide_sampler if is_wide(rules) and not reads_successors else jump_sampler)(rules, reach, scheme)
    forcing = scheme.forcing_for(reach) if isinstance(scheme, Biasing) else "off"
    return sampler if reach.time is None else Timed(sampler, None, np.float64(reach.time), forcing, reach.weak)


def _directions(rules: Rules, reach: Reach, scheme: Scheme | Biasing | ValueFunction) -> dict[str, int] | None:
    return directions_of(rules, reach.avoid if reach.weak else reach.target) if isinstance(scheme, Biasing) else None


def wide_sampler(rules: Rules, reach: Reach, scheme: Scheme | Biasing | ValueFunction = CRUDE) -> WideSampler:
    """Without holding times, on arrays."""
    arrays = array_rules(rules, reach, multiplied_out(rules, _directions(rules, reach, scheme)))
    return WideSampler(arrays, np.float64(scheme.rho if isinstance(scheme, Biasing) else 0.5), _shares_of(scheme))


def jump_sampler(rules: Rules, reach: Reach, scheme: Scheme | Biasing | ValueFunction = CRUDE) -> RuleSampler:
    """Without holding times, as straight-line code."""
    biasing = scheme if isinstance(scheme, Biasing) else None
    value = scheme if isinstance(scheme, ValueFunction) else None
    layout, constants = compile_rules(rules, _directions(rules, reach, scheme))
    ends, end_constants = compile_program([*ending(reach), without_value(reach)])
    level, level_constants = (
        (None, np.zeros(1)) if biasing is None or biasing.level is None else compile_program([biasing.level])
    )
    ranges = ranges_of(rules, reach)
    booleans = frozenset(name for name, v in variables_of(rules).items() if v.node.type == BOOL)
    return RuleSampler(
        np.array(list(ranges.values()), np.int32).T,
        (constants, end_constants, level_constants),
        np.float64(biasing.rho if biasing else 0.5),
        _Structure(tuple(ranges), booleans, layout, ends, _shares_of(scheme), level, value),
    )


def variables_in(state: object) -> Any:
    """Wherever a sampler keeps the variables in its state, they are its first dictionary or `Packed`."""

    def are_variables(part: object) -> bool:
        return isinstance(part, dict | Packed)

    return next(filter(are_variables, jax.tree.leaves(state, are_variables)))
