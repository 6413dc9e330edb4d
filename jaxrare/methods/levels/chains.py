"""The pilot of splitting on a Markov chain: its importance function, its levels, and the effort at each."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import numpy as np

from jaxrare.engine.sampler import Sampler
from jaxrare.learning.splitting import Repetition, Splitter, efforts_for
from jaxrare.methods.levels.design import FEWEST_REPETITIONS, Design, particles_for, sample_from
from jaxrare.methods.levels.plan import SplittingPlan
from jaxrare.methods.paths.parametric import ParametricPlan
from jaxrare.methods.paths.rules import NO_VALID_STEP, blaming_rules
from jaxrare.models.chains.problem import Problem
from jaxrare.models.rules.rules import Rules
from jaxrare.numerics.streams import fold_in
from jaxrare.proposals.importance import ByValue, Hurried, Importance, OfInner
from jaxrare.proposals.rules.phases import Phases, UntilEntered, Weighed
from jaxrare.proposals.rules.value_network import ValueSampler
from jaxrare.proposals.summing import Inside
from jaxrare.runtime.peers import digest, gather, now, passed
from jaxrare.trust.keys import LEVELS, TRIAL
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR

_HASTE = 0.3
# A trial has up to this many repetitions and steps. The run's own repetitions have up to this many steps each.
_TRIALS, _TRIAL_STEPS, _REPETITION_STEPS = 32, 2e7, 1.5e7
_MOST_GROWTH = 100


@dataclass(frozen=True, kw_only=True)
class ChainSplitting(SplittingPlan):
    """`sampler` is crude, and `importance` says how near one of its states is to a hit."""

    sampler: Sampler
    importance: Importance
    # The table that the sampler runs on, if any.
    problem: Problem | None = None

    def design(self, words: np.ndarray, request: Request) -> Design:
        gather(digest(jax.tree.leaves(self.sampler)), [])
        sampler, importance = self.sampler, self._importance(words, request)
        choices = [importance]
        if isinstance(importance, Hurried):
            choices.append(replace(importance, haste=np.float64(_HASTE)))
        if request.differences is not None:
            sampler, choices = request.differences.scoring(sampler, self.problem), [OfInner(each) for each in choices]
        splitters = [Splitter(sampler, each, request.settings.max_steps) for each in choices]
        clock, devices = request.clock, request.settings.local_devices
        splitters[0].compile(devices, clock)
        deadline, designs = clock.share(0.3), list[Design]()
        for splitter in splitters:
            splitter.compile(devices, clock)
            designs.append(design := _tried(splitter, words, request, deadline))
            # Where paths are long, time is not short, and a second trial would be dear.
            if design.trial is None or design.trial.paths < _TRIALS or passed(deadline):
                break
        return min(designs, key=lambda design: design.cost)

    def _importance(self, words: np.ndarray, request: Request) -> Importance:
        return self.importance


@dataclass(frozen=True, kw_only=True)
class RuleSplitting(ChainSplitting):
    """With a `guide`, the importance is the value function that it learns or holds."""

    rules: Rules
    fault: str = NO_VALID_STEP
    guide: ParametricPlan | None = None

    def explaining(self) -> AbstractContextManager[None]:
        return blaming_rules(self.rules, self.fault)

    def in_phases(self, inside: Inside) -> "RuleSplitting":
        sampler, importance = Weighed(Phases(self.sampler, inside.sampler)), UntilEntered(self.importance)
        return replace(
            self,
            sampler=sampler,
            importance=importance,
            traits=self.traits._replace(is_probability=False),
            fault=inside.fault,
        )

    def _importance(self, words: np.ndarray, request: Request) -> Importance:
        if self.guide is None:
            return self.importance
        clock = request.clock
        (learned,), _ = self.guide.learned(words[None], 1, request.settings, clock, clock.share(0.4), request.show)
        return ByValue(cast(ValueSampler, self.guide.build(learned)))


def _tried(splitter: Splitter, words: np.ndarray, request: Request, deadline: float) -> Design:
    """The stages' shares of successes understate the variance, since their entrances differ. A trial shows it."""
    levels = splitter.choose_levels(fold_in(words, LEVELS), deadline)
    if not levels or levels[-1].importance < math.inf:
        return Design(None, 0, len(levels))
    efforts, done, started = efforts_for(levels), list[Repetition](), now()
    small, look = Design(partial(splitter.repeat, levels, efforts), efforts[0], len(levels)), _TRIALS // 4
    while len(done) < look and (len(done) < 2 or not passed(deadline)):
        done += small.next_repetitions(fold_in(words, TRIAL), range(len(done), look), request.settings)
        if len(done) == look < _TRIALS and sum(each.steps for each in done) < _TRIAL_STEPS / 2:
            look *= 2
    trial = sample_from(done)
    # Few large repetitions are nearer to normal than many small ones.
    variance = trial.rel_error**2 if trial.hits > 1 else trial.paths
    wanted = variance * (2 / (request.rule.rel_error or DEFAULT_REL_ERROR)) ** 2 / (2 * FEWEST_REPETITIONS)
    growth = max(min(wanted, _REPETITION_STEPS * trial.paths / max(trial.steps, 1), _MOST_GROWTH), 1)
    growth = particles_for(round(growth * efforts[0]), request.rule) / efforts[0]
    efforts = [max(round(effort * growth), 1) for effort in efforts]
    return Design(partial(splitter.repeat, levels, efforts), efforts[0], len(levels), trial, now() - started)
