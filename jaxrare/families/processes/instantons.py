"""The likeliest noise of whole paths that hit at their last step: instantons, or design points.

Each comes from a random start, by damped steps of Hasofer, Lind, Rackwitz and Fiessler along the gradient of the last
score. Later starts lean away from the instantons that are known, until a batch of them finds no other.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrare.families.processes.dynamics import Dynamics, Path
from jaxrare.hardware.clock import Clock
from jaxrare.runtime.peers import passed


@dataclass(frozen=True)
class _Tuning:
    # The starts of one batch, and the most batches.
    starts: int = 12
    batches: int = 16
    # A start takes so many steps, each of this share of the way, toward a point at most this much farther out.
    iterations: int = 40
    damping: float = 0.3
    growth: float = 3.0
    # It has arrived if its score is within this distance of the threshold, in standard deviations.
    tolerance: float = 0.3
    # Two instantons are one if the cosine between them is above this.
    alike: float = 0.9
    # One whose density is lower than the best one's by this many nats is left out. At most so many are of use.
    negligible: float = 7.0
    most_instantons: int = 64
    # So many of the components that an instanton does not use are tried, at this share of its length, beside that
    # share of itself.
    most_unused: int = 16
    shorter: float = 0.6
    # The most normal numbers of a path for which any are sought, and the most work in rough nanoseconds.
    most_numbers: int = 200_000
    most_work: float = 1.5e10


_TUNING = _Tuning()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Instantons:
    """`noise` has a normal number for each instanton, step and component. If they `are_too_many` to list, as for a
    norm, one stands for all. Only the length of its noise at each step then counts.
    """

    noise: Any
    are_too_many: bool = field(default=False, metadata={"static": True})

    @property
    def count(self) -> int:
        return len(self.noise)


def _last_score(dynamics: Dynamics, noise: Array) -> Array:
    def step(path: Path, each: tuple[Array, Array]) -> tuple[Path, None]:
        return dynamics.step(path, *each, jnp.uint64(0)).path, None

    return lax.scan(step, dynamics.start, (jnp.arange(len(noise)), noise))[0].score


_last_scores = jax.jit(jax.vmap(_last_score, (None, 0)))


@jax.jit
def _descend(dynamics: Dynamics, starts: Array) -> tuple[Array, Array]:
    """Where each start ends, and how far that is from the threshold."""

    def improve(_: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        noise = so_far[0]
        score, slope = jax.value_and_grad(_last_score, 1)(dynamics, noise)
        steepness = jnp.linalg.norm(slope)
        distance, direction = (dynamics.above - score) / steepness, slope / steepness
        length = jnp.clip(jnp.sum(direction * noise) + distance, 0, None)
        length = jnp.minimum(length, jnp.maximum(jnp.sum(direction * noise), 0) + _TUNING.growth)
        return noise + _TUNING.damping * (length * direction - noise), distance

    return jax.vmap(lambda start: lax.fori_loop(0, _TUNING.iterations, improve, (start, jnp.float64(0))))(starts)


def no_instantons(dynamics: Dynamics) -> Instantons:
    return Instantons(np.zeros((0, 1, dynamics.program.size)))


def instantons_of(dynamics: Dynamics, key_data: np.ndarray, clock: Clock) -> Instantons:
    """None unless only the last score counts, and that has a gradient. Needs float64."""
    program, none = dynamics.program, no_instantons(dynamics)
    is_too_long = (program.steps or 0) * program.size > _TUNING.most_numbers
    if not program.at_end or not program.is_differentiable or program.unseen or is_too_long:
        return none
    shape, random = (_TUNING.starts, program.steps or 0, program.size), np.random.default_rng(key_data)
    batch_work = 4 * _TUNING.starts * _TUNING.iterations * shape[1] * program.work
    found, known = list[np.ndarray](), 0
    for _ in range(int(np.clip(clock.limit.work(0.25, _TUNING.most_work) / batch_work, 2, _TUNING.batches))):
        starts = _away_from(found, random.normal(size=shape) / 2)
        ends, distances = jax.device_get(clock.call(_descend, dynamics, starts))
        for noise in ends[(np.abs(distances) < _TUNING.tolerance) & (np.linalg.norm(ends, axis=(1, 2)) > 1)]:
            cosines = [np.sum(noise * each) / np.linalg.norm(noise) / np.linalg.norm(each) for each in found]
            if max(cosines, default=0) < _TUNING.alike:
                found.append(noise)
        if not found or (not known and _has_likelier_hit(dynamics, min(found, key=np.linalg.norm), clock)):
            return none
        costs = np.array([np.sum(each**2) / 2 for each in found])
        kept = [place for place in np.argsort(costs) if costs[place] < costs.min() + _TUNING.negligible]
        if len(kept) > _TUNING.most_instantons or passed(clock.deadline):
            break
        if max(kept) < known:
            return Instantons(np.array(found)[kept])
        known = len(found)
    return Instantons(found[kept[0]][None], are_too_many=True)


def _has_likelier_hit(dynamics: Dynamics, noise: np.ndarray, clock: Clock) -> bool:
    """A count, or a draw from a key's bits, has no gradient, so an instanton leaves it at 0. If it matters, the
    instanton lies far from the likely hits, and would mislead the guide.

    Such a component is tried at the first step, at the last, and at all of them.
    """
    unused = np.flatnonzero(np.abs(noise).max(axis=0) < 1e-4)[: _TUNING.most_unused]
    if not unused.size:
        return False
    steps = np.arange(len(noise))
    timings = steps == 0, steps == steps[-1], np.full(len(steps), len(steps) ** -0.5)
    directions = np.array([np.outer(when, np.arange(noise.shape[1]) == each) for when in timings for each in unused])
    pushes = _TUNING.shorter * np.linalg.norm(noise) * np.concatenate([directions, -directions])
    scores = np.asarray(clock.call(_last_scores, dynamics, _TUNING.shorter * noise + pushes))
    return bool(np.any(scores >= dynamics.above))


def _away_from(instantons: list[np.ndarray], starts: np.ndarray) -> np.ndarray:
    """Without what each start has of them."""
    for noise in instantons:
        shares = np.tensordot(starts, noise) / np.sum(noise**2)
        starts = starts - np.maximum(shares, 0)[:, None, None] * noise
    return starts
