"""A search for the paths that a sample missed.

A probe follows the proposal, except that at one random step it takes any transition on offer with equal chance. It
so meets, in numbers, paths that the proposal takes once in a billion. Weighed by the balance heuristic, the probes
give an unbiased estimate of E_q[|Y/γ − 1|; Y outside the sample's range].
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.numerics.arrays import Leaf, Numbers
from jaxrare.numerics.logs import exp
from jaxrare.numerics.streams import Stream, path_seeds, stream_at
from jaxrare.paths.collectors import MomentsAndHeaviest
from jaxrare.paths.runner import Runner, member
from jaxrare.paths.sampler import Step
from jaxrare.paths.status import HIT, INVALID, MISS, RUNNING
from jaxrare.trust.checks import MARKOV, NO_HIT, NotRun, Unseen
from jaxrare.trust.intervals import Sample, sample_of
from jaxrare.trust.request import Request

# Far beyond the draws that samplers use.
_DRAW = 1000

Describe = Callable[[object, Step], str | None]
PROBES = "probes"
_PATHS_FOR_A_PROBE = 100
_FEWEST, _USUAL, _USUAL_STEPS = 256, 2048, 200_000


class Probeable(Protocol):
    def start(self) -> Any: ...

    def probe_step(self, state: Any, stream: Stream, forced: Array) -> tuple[Step, Array]:
        """A step of the proposal q, or if `forced` of the even choice u, and u/q of the transition taken.

        Its `log_ratio` is log(p/q) either way.
        """


class Trail(NamedTuple):
    """`mixture` sums the probe's probability over the proposal's, for a forced transition at each step so far."""

    state: Any
    log_weight: Array
    mixture: Array
    unforced: Array
    was_forced: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probe:
    """`chance` is that of a forced transition at a step. `seen` has the sample's least, mean and largest log-weight."""

    inner: Probeable
    chance: Numbers
    seen: Leaf

    def start(self) -> Trail:
        return Trail(self.inner.start(), jnp.float64(0), jnp.float64(0), jnp.float64(1), jnp.bool_(False))

    def step(self, trail: Trail, stream: Stream) -> Step:
        forced = ~trail.was_forced & (stream.uniform(_DRAW) < self.chance)
        step, boost = self.inner.probe_step(trail.state, stream, forced)
        trail = Trail(
            step.state,
            trail.log_weight + step.log_ratio,
            trail.mixture + trail.unforced * self.chance * boost,
            trail.unforced * (1 - self.chance),
            trail.was_forced | forced,
        )
        log_weight = jnp.where(step.status == HIT, trail.log_weight, -jnp.inf)
        excess, ended = log_weight - self.seen[1], (step.status == HIT) | (step.status == MISS)
        unseen = ended & ((log_weight < self.seen[0]) | (log_weight > self.seen[2]))
        worth = jnp.abs(1 - jnp.exp(-jnp.abs(excess))) / (trail.mixture + trail.unforced)
        status = jnp.where(unseen, HIT, jnp.where(ended, MISS, jnp.where(step.status == RUNNING, RUNNING, INVALID)))
        return Step(trail, jnp.where(unseen, jnp.maximum(excess, 0) + jnp.log(worth), 0.0), status, step.transition)


@jax.jit
def _forced_step(probe: Probe, key_data: Array, number: Array, longest: Array) -> tuple[Trail, Step]:
    """One probe's forced step, or else its last, and the trail before it."""
    seed = path_seeds(key_data, number)

    def advance(loop: tuple[Array, Trail, Step]) -> tuple[Array, Trail, Step]:
        time, _, step = loop
        return time + 1, step.state, probe.step(step.state, stream_at(seed, time))

    def following(loop: tuple[Array, Trail, Step]) -> Array:
        return ~loop[2].state.was_forced & (loop[2].status == 0) & (loop[0] < longest)

    start = probe.start()
    return jax.lax.while_loop(
        following, advance, (jnp.int32(1), start, probe.step(start, stream_at(seed, jnp.int32(0))))
    )[1:]


class Prober:
    """The search `PROBES`, for a batch of `samplers`, of which the last may be padding.

    It compiles when it is made, so that a time limit can allow for that. In a detailed run, a finding that matters
    names a transition, which `describe` does from the state before it and the step.
    """

    def __init__(
        self, samplers: Probeable, key_data: np.ndarray, request: Request, describe: Describe, better: str
    ) -> None:
        self._better = better
        self._samplers = samplers
        self._key_data = key_data
        self._settings = request.settings
        self._clock = request.clock
        self._describe = describe if request.detailed else None
        self._runner(Probe(samplers, np.zeros(len(key_data)), np.zeros((len(key_data), 3))), self._settings.max_steps)

    def _runner(self, probes: Probe, max_steps: int) -> Runner:
        settings = replace(self._settings, max_steps=max_steps)
        return Runner(probes, MomentsAndHeaviest(), self._key_data, settings, self._clock, planned=_USUAL)

    def __call__(self, samples: Sequence[Sample], widths: Sequence[float]) -> list[Unseen | NotRun]:
        if not any(sample.hits for sample in samples):
            return [NO_HIT] * len(samples)
        samples = [*samples, *[Sample(0, 0, 0, 0)] * (len(self._key_data) - len(samples))]
        lengths = np.array([max(sample.steps / max(sample.paths, 1), 1) for sample in samples])
        probes = Probe(self._samplers, 1 / (1 + lengths), np.array([_seen(sample) for sample in samples]))
        # In powers of two, so that a batch's other members do not change a member's probes.
        usual = 2 ** np.floor(np.log2(np.clip(_USUAL_STEPS / lengths, _FEWEST, _USUAL))).astype(int)
        wanted = np.maximum(usual, [sample.paths // _PATHS_FOR_A_PROBE for sample in samples])
        hit = np.array([sample.hits > 0 for sample in samples])
        longest = min(self._settings.max_steps, 2 ** math.ceil(math.log2(1000 + 50 * lengths.max())))
        runner = self._runner(probes, longest)
        for stage in np.unique(wanted[hit]):
            runner.active = hit & (wanted >= stage)
            runner.run(int(stage))

        def unseen(index: int) -> Unseen:
            summary = member(runner.summary, index)
            found = sample_of(member(runner.tally, index), summary.moments)
            share, error = exp(found.log_mean), found.rel_error / math.sqrt(found.paths)
            least = share * max(1 / MARKOV, 1 - 3 * error) if found.hits else 0.0
            result = Unseen(share, least, self._warning(share, None))
            if self._describe is None or not result.matters(widths[index]):
                return result
            replayed = member(probes, index), self._key_data[index], summary.number, longest
            before, step = jax.device_get(self._clock.call(_forced_step, *replayed))
            name = self._describe(before.state, step._replace(state=step.state.state))
            return replace(result, warning=self._warning(share, name if step.state.was_forced else None))

        return [unseen(index) if hit[index] else NO_HIT for index in range(len(widths))]

    def _warning(self, share: float, transition: str | None) -> str:
        example = f", such as {transition}" if transition else ""
        return (
            f"The proposal all but never takes some transitions that the visited states offer{example}. Paths forced "
            f"through them are worth about {share:.2g} times the estimate, and the interval knows nothing "
            f"of them. Use {self._better}."
        )


def _seen(sample: Sample) -> tuple[float, float, float]:
    if sample.hits == 0:
        return 0.0, 0.0, 0.0
    largest = sample.log_mean + math.log(sample.largest_share * sample.paths)
    return sample.log_smallest - sample.rounding, sample.log_mean, largest + sample.rounding
