"""The pilot of splitting: its importance function, its levels, and the size of a repetition."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare.api.learn import run_learning
from jaxrare.engine.slopes import slope_sums
from jaxrare.learning.splitting import Repetition, Splitter, efforts_for
from jaxrare.learning.subset import climb
from jaxrare.numerics.logs import ZERO
from jaxrare.numerics.moments import WeightMoments
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.importance import ByValue, Hurried, OfInner
from jaxrare.proposals.static_sampler import StaticSampler
from jaxrare.runtime.peers import digest, gather, now, passed, peers
from jaxrare.trust.run import Request
from jaxrare.trust.samples import Sample, sample_of
from jaxrare.trust.stopping import DEFAULT_REL_ERROR
from jaxrare.workflows.plans import SplittingPlan

FEWEST_REPETITIONS = 48
_FEWEST_PARTICLES, _STATIC_PARTICLES = 16, 1000
_LEVELS, _TRIAL = 4, 5
_HASTE = 0.3
# A trial has up to this many repetitions and steps. The run's own repetitions have up to this many steps each.
_TRIALS, _TRIAL_STEPS, _REPETITION_STEPS = 32, 2e7, 1.5e7
_MOST_GROWTH = 100


class Design(NamedTuple):
    """`repeat(words, device)` starts `particles` paths. It is None if the pilot never reached the target.

    A `trial` of smaller repetitions took `seconds`.
    """

    repeat: Callable[[np.ndarray, Any], Repetition] | None
    particles: int
    levels: int
    trial: Sample | None = None
    seconds: float = 0.0

    @property
    def cost(self) -> float:
        """The steps for a relative variance of 1."""
        usable = self.trial is not None and self.trial.hits > 1
        return self.trial.rel_error**2 * self.trial.steps / self.trial.paths if usable and self.trial else math.inf


def next_repetitions(
    design: Design, keys: np.ndarray, done: int, most: int, devices: Sequence[Any]
) -> list[Repetition]:
    """One on each device of each process, in the order of their numbers."""
    sizes = [int(size) for (size,) in gather("devices", [len(devices)])]

    def row(number: int, device: Any) -> list[float]:
        assert design.repeat is not None
        with jax.enable_x64():
            found = design.repeat(fold_in(keys, number), device)
        return [*found[:3], *found.scores]

    with ThreadPoolExecutor(len(devices)) as pool:
        mine = list(pool.map(row, range(done + sum(sizes[: peers().rank]), most), devices))
    rows = (row for (theirs,) in gather(f"repetition {done} of {keys.tolist()}", [mine]) for row in theirs)
    return [Repetition(row[0], int(row[1]), int(row[2]), tuple(row[3:])) for row in rows]


def sums_of(repetitions: list[Repetition]) -> tuple[WeightMoments, np.ndarray]:
    logs, _, _, scores = map(np.array, zip(*repetitions, strict=True))
    weights = np.exp(logs - (logs.max() if logs.max() > ZERO else 0))
    sums = (np.sum((weights - weights.mean()) ** order) for order in (2, 3, 4))
    moments: Any = len(logs), logs.max(), weights.mean(), *sums
    return WeightMoments(*moments), slope_sums(weights, scores, np)


def sample_from(repetitions: list[Repetition]) -> Sample:
    hits, steps, truncated = np.sum([(each.log_estimate > ZERO, *each[1:3]) for each in repetitions], axis=0)
    return sample_of(SimpleNamespace(hits=hits, truncated=truncated, steps=steps), sums_of(repetitions)[0])


def design_for(plan: SplittingPlan, request: Request, devices: Sequence[Any]) -> Design:
    gather(digest(jax.tree.leaves(plan.sampler)), [])
    if isinstance(plan.sampler, StaticSampler):
        return _static(plan.sampler, request)
    sampler, importance, clock = plan.sampler, plan.importance, request.clock
    if plan.guide is not None:
        learned = run_learning(plan.guide, request.words, request.settings, clock, clock.share(0.4), request.show)[0]
        importance = ByValue(plan.guide.build(learned))
    choices = [
        importance,
        *([replace(importance, haste=np.float64(_HASTE))] if isinstance(importance, Hurried) else []),
    ]
    if request.differences is not None:
        sampler, choices = request.differences.scoring(sampler, plan.problem), list(map(OfInner, choices))
    splitters = [Splitter(sampler, each, request.settings.max_steps) for each in choices]
    splitters[0].compile(devices, clock)
    deadline, best = clock.share(0.3), None
    for splitter in splitters:
        splitter.compile(devices, clock)
        design = _tried(splitter, request, devices, deadline)
        best = design if best is None or design.cost < best.cost else best
        # Where paths are long, time is not short, and a second trial would be dear.
        if design.trial is None or design.trial.paths < _TRIALS or passed(deadline):
            break
    assert best is not None
    return best


def _tried(splitter: Splitter, request: Request, devices: Sequence[Any], deadline: float) -> Design:
    """The stages' shares of successes understate the variance, since their entrances differ. A trial shows it."""
    levels = splitter.choose_levels(fold_in(request.words, _LEVELS), deadline)
    if not levels or levels[-1].importance < math.inf:
        return Design(None, 0, len(levels))
    efforts, done, started = efforts_for(levels), list[Repetition](), now()
    design, look = Design(partial(splitter.repeat, levels, efforts), efforts[0], len(levels)), _TRIALS // 4
    while len(done) < look and (len(done) < 2 or not passed(deadline)):
        done += next_repetitions(design, fold_in(request.words, _TRIAL), len(done), look, devices)
        if len(done) == look < _TRIALS and sum(each.steps for each in done) < _TRIAL_STEPS / 2:
            look *= 2
    trial = sample_from(done)
    # Few large repetitions are nearer to normal than many small ones.
    variance = trial.rel_error**2 if trial.hits > 1 else trial.paths
    wanted = variance * (2 / (request.rule.rel_error or DEFAULT_REL_ERROR)) ** 2 / (2 * FEWEST_REPETITIONS)
    growth = max(min(wanted, _REPETITION_STEPS * trial.paths / max(trial.steps, 1), _MOST_GROWTH), 1)
    growth = _particles(round(growth * efforts[0]), request) / efforts[0]
    efforts = [max(round(effort * growth), 1) for effort in efforts]
    return Design(partial(splitter.repeat, levels, efforts), efforts[0], len(levels), trial, now() - started)


def _static(sampler: StaticSampler, request: Request) -> Design:
    random, size = np.random.default_rng(fold_in(request.words, _LEVELS)), _particles(_STATIC_PARTICLES, request)
    pilot = climb(sampler, random, 1, 2 * _STATIC_PARTICLES, deadline=request.clock.share(0.4))

    def repeat(words: np.ndarray, device: Any) -> Repetition:
        found = climb(sampler, np.random.default_rng(words), 1, size, pilot.schedule)
        return Repetition(float(found.log_estimates[0]), found.evaluations, 0)

    return Design(repeat if pilot.log_estimates[0] > ZERO else None, size, len(pilot.schedule))


def _particles(usual: int, request: Request) -> int:
    """Few paths are shared out among enough repetitions for an interval."""
    paths = request.rule.paths
    return usual if paths is None else min(usual, max(paths // FEWEST_REPETITIONS, _FEWEST_PARTICLES))
