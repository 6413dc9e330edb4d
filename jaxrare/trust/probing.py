"""Running the probes that look for what a sample has missed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxrare.api.learn import PROBING
from jaxrare.engine.clock import Clock
from jaxrare.engine.profile import MomentsAndHeaviest
from jaxrare.engine.runner import Runner, Settings, member
from jaxrare.numerics.logs import exp
from jaxrare.numerics.streams import fold_in, path_seeds, stream_at
from jaxrare.proposals.probe import Probe
from jaxrare.trust.samples import Sample, sample_of
from jaxrare.trust.verdict import Unseen
from jaxrare.workflows.plans import LearnedPlan, Plan, counts_hits

_PATHS_FOR_A_PROBE = 100
_FEWEST, _USUAL, _USUAL_STEPS = 256, 2048, 200_000
# One probe says little of the mean's error; by Markov's inequality it is seldom this many times too large.
_MARKOV = 50


@jax.jit
def _stray_step(probe: Probe, words: Any, number: Any, longest: Any) -> tuple[Any, Any]:
    """The trail before and the step at which one probe strayed, or else ended."""
    seed = path_seeds(words, number)

    def advance(loop: Any) -> Any:
        time, _, step = loop
        return time + 1, step.state, probe.step(step.state, stream_at(seed, time))

    def following(loop: Any) -> Any:
        return ~loop[2].state.strayed & (loop[2].status == 0) & (loop[0] < longest)

    start = probe.start()
    return jax.lax.while_loop(following, advance, (1, start, probe.step(start, stream_at(seed, jax.numpy.int32(0)))))[
        1:
    ]


class Prober:
    """For a batch of proposals. It compiles when it is made, so that a time limit can allow for that."""

    def __init__(self, plan: Plan, entries: np.ndarray, words: np.ndarray, settings: Settings, clock: Clock) -> None:
        self._plan, self._words, self._settings, self._clock = plan, fold_in(words, PROBING), settings, clock
        self._entries = entries
        self._straying = None if counts_hits(plan) else plan.straying(entries, clock)
        if self._straying is not None:
            self._runner(Probe(self._straying, np.zeros(len(words)), np.zeros((len(words), 3))), settings.max_steps)

    def _runner(self, probes: Probe, max_steps: int) -> Runner:
        settings = replace(self._settings, max_steps=max_steps)
        return Runner(probes, MomentsAndHeaviest(), self._words, settings, self._clock, planned=_USUAL)

    def __call__(self, samples: Sequence[Sample], widths: Sequence[float] | None = None) -> list[Unseen | None]:
        """With the intervals' half-`widths`, a finding that matters names a transition."""
        found = self._strayed(samples, widths)
        if isinstance(self._plan, LearnedPlan) and self._plan.check is not None:
            for index in (index for index, sample in enumerate(samples) if sample.hits):
                checked = self._plan.check(self._entries[index], samples[index], self._words[index], self._clock)
                found[index] = max(filter(None, (found[index], checked)), key=lambda each: each.least, default=None)
        return found

    def _strayed(self, samples: Sequence[Sample], widths: Sequence[float] | None) -> list[Unseen | None]:
        if self._straying is None or not any(sample.hits for sample in samples):
            return [None] * len(samples)
        lengths = np.array([max(sample.steps / max(sample.paths, 1), 1) for sample in samples])
        probes = Probe(self._straying, 1 / (1 + lengths), np.array([_seen(sample) for sample in samples]))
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
            result = Unseen(share, share * max(1 / _MARKOV, 1 - 3 * error) if found.hits else 0.0)
            if widths is None or not result.matters(widths[index]):
                return result
            replayed = member(probes, index), self._words[index], summary.number, longest
            before, step = jax.device_get(self._clock.call(_stray_step, *replayed))
            name = self._plan.describe(before.state, step._replace(state=step.state.state))
            return replace(result, transition=name if step.state.strayed else None)

        return [unseen(index) if hit[index] else None for index in range(len(samples))]


def _seen(sample: Sample) -> tuple[float, float, float]:
    if sample.hits == 0:
        return 0.0, 0.0, 0.0
    largest = sample.log_mean + math.log(sample.largest_share * sample.paths)
    return sample.log_smallest - sample.rounding, sample.log_mean, largest + sample.rounding
