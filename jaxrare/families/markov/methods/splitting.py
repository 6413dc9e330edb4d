"""The method `splitting` for a Markov chain. A pilot finds its importance function, levels and efforts."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import numpy as np

from jaxrare.families.markov.learning.splitting import ENTRANCES, Levels, Splitter, with_efforts
from jaxrare.families.markov.methods.planner import (
    ChainJob,
    ChainPlanner,
    decided_at_start,
    probability_of_rules,
    step_work_of,
)
from jaxrare.families.markov.methods.rule_plan import NO_VALID_STEP, VALUE_FUNCTION, LearnedRulePlan, blaming_rules
from jaxrare.families.markov.methods.table_plan import solved_if_cheap, states_enumerated, table_plan
from jaxrare.families.markov.methods.value import LearnedValue
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.proposal import Sampling
from jaxrare.families.markov.proposals.schemes import CRUDE
from jaxrare.families.markov.questions.totals import Total
from jaxrare.families.markov.samplers.following import Phases, UntilEntered, Weighed
from jaxrare.families.markov.samplers.importance import (
    ByValue,
    Hurried,
    Importance,
    rule_importance,
    table_importance,
)
from jaxrare.families.markov.samplers.rule_sampler import rule_sampler
from jaxrare.families.markov.samplers.summing import Inside
from jaxrare.families.markov.samplers.table_sampler import host_sampler
from jaxrare.families.markov.samplers.value_network import ValueSampler
from jaxrare.methods.parameters import kind_of
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.methods.repetitions import FEWEST_REPETITIONS, Design, particles_for, sample_from
from jaxrare.methods.sampler_plans import ParametricPlan
from jaxrare.methods.splitting_plan import SplittingPlan
from jaxrare.numerics.seeds import LEVELS
from jaxrare.numerics.streams import fold_in
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import Options, one_of, option, refuse_other_options, with_options
from jaxrare.runtime.peers import digest, gather
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR, PLAIN_STEP, Traits
from jaxrare.trust.verdict import ExactReference

_HASTE = 0.3
# A trial has up to this many repetitions and steps. The run's own repetitions have up to this many steps each.
_TRIALS, _TRIAL_STEPS, _REPETITION_STEPS = (8, 16, 32), 2e7, 1.5e7
# The share of a time limit for choosing the levels, and the most steps for that.
_PILOT_SHARE, _PILOT_STEPS = 0.3, 1e9

_DISTANCE, _VALUE = "distance", "value"
_TRAITS = Traits(better="the method 'auto' or 'ensemble'")


@dataclass(frozen=True, kw_only=True)
class ChainSplitting(SplittingPlan):
    """`sampler` is crude, and `importance` says how near one of its states is to a hit."""

    sampler: Sampler
    importance: Importance
    # The table that the sampler runs on, if any.
    problem: Problem | None = None
    step_work: float = 2 * PLAIN_STEP

    def design(self, key_data: np.ndarray, request: Request) -> Design:
        gather(digest(jax.tree.leaves(self.sampler)), [])
        sampler, importance = self.sampler, self._importance(key_data, request)
        choices = [importance]
        if isinstance(importance, Hurried):
            choices.append(replace(importance, haste=np.float64(_HASTE)))
        splitter, designs = Splitter(sampler, self.step_work, request.settings, request.clock), list[Design]()
        for each in choices:
            designs.append(design := self._tried(splitter, each, key_data, request))
            # Where paths are long, time is not short, and a second trial would be dear.
            if design.trial is None or design.trial.paths < _TRIALS[-1]:
                break
        return min(designs, key=lambda design: design.cost)

    def _tried(self, splitter: Splitter, importance: Importance, key_data: np.ndarray, request: Request) -> Design:
        """The stages' shares of successes understate the variance, since their entrances differ. A trial shows it."""
        budget = request.clock.limit.budget(_PILOT_SHARE, _PILOT_STEPS * self.step_work)
        levels = splitter.choose_levels(importance, fold_in(key_data, LEVELS), budget)
        if not np.any(levels.importance == math.inf):
            return Design(None, 0, len(levels.importance))

        def design_of(levels: Levels, deadline: float) -> Design:
            repeat = partial(splitter.repeat, importance, levels, deadline)
            return Design(repeat, int(levels.effort[0]), len(levels.effort), splitter.width)

        levels = with_efforts(levels)
        done = design_of(levels, budget.deadline).tried(key_data, request, _TRIALS, _TRIAL_STEPS * self.step_work)
        trial = sample_from(done)
        # Few large repetitions are nearer to normal than many small ones.
        variance = trial.rel_error**2 if trial.hits > 1 else trial.paths
        wanted = variance * (2 / (request.rule.rel_error or DEFAULT_REL_ERROR)) ** 2 / (2 * FEWEST_REPETITIONS)
        affordable = _REPETITION_STEPS * trial.paths / max(trial.steps, 1)
        # A stage keeps only so many of its arrivals, and more would hardly lower the variance.
        useful = ENTRANCES / float(np.median(levels.effort * levels.chance))
        growth = max(min(wanted, affordable, useful), 1)
        growth = particles_for(round(growth * levels.effort[0]), request.rule) / levels.effort[0]
        larger = levels._replace(effort=np.maximum(np.round(growth * levels.effort), 1))
        source = splitter.source(importance, larger)._replace(problem=self.problem)
        return design_of(larger, math.inf).with_trial(done)._replace(source=source)

    def _importance(self, key_data: np.ndarray, request: Request) -> Importance:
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

    def _importance(self, key_data: np.ndarray, request: Request) -> Importance:
        if self.guide is None:
            return self.importance
        (learned,), _ = self.guide.learned(key_data[None], 1, request.settings, request.clock, request.show)
        return ByValue(cast(ValueSampler, self.guide.build(learned)))


@dataclass(frozen=True)
class Splitting(ChainPlanner):
    """Multilevel splitting. With importance=value it first learns a value function, and takes that method's options."""

    name = "splitting"
    lists_states = False
    importance: str = option(_DISTANCE, one_of("importance", (_DISTANCE, _VALUE)))
    # Learns or holds the value function.
    guide: Planner[ChainJob] | None = None

    def configured(self, options: Options, proposal: object) -> Planner[ChainJob]:
        rest = dict(options or {})
        chosen = with_options(self, self.name, {"importance": rest.pop("importance", _DISTANCE)})
        if chosen.importance == _DISTANCE and kind_of(proposal) != VALUE_FUNCTION:
            return super().configured(options, proposal)
        if proposal is not None:
            refuse_other_options(self.name, rest, ["importance"])
        return replace(chosen, guide=LearnedValue().configured(rest, proposal))

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return CRUDE

    def takes_share(self, is_listed: bool) -> bool:
        return not is_listed and self.guide is None

    def plan(self, job: ChainJob) -> Plan:
        if self.guide is not None:
            guide = cast(LearnedRulePlan, self.guide.plan(job))
            return replace(self._on_rules(job), guide=guide if job.proposal is None else replace(guide, learner=None))
        if isinstance(job.question, Total):
            raise InputError("Splitting is for a probability, not for a sum.")
        return super().plan(job)

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        log_values = solved_if_cheap(job, problem)
        if problem.certain is not None:
            return table_plan(self.name, problem, entries, log_values)
        return ChainSplitting(
            method=self.name,
            states_enumerated=states_enumerated(problem, log_values),
            traits=_TRAITS,
            known=ExactReference(None if log_values is None else float(log_values[0])),
            sampler=host_sampler(problem, problem.probability),
            importance=table_importance(problem),
            problem=problem,
        )

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        return self._on_rules(job)

    def _on_rules(self, job: ChainJob) -> RuleSplitting:
        rules, reach = probability_of_rules(job)
        return RuleSplitting(
            method=self.name,
            certain=decided_at_start(rules, reach),
            traits=_TRAITS,
            sampler=rule_sampler(rules, reach),
            importance=rule_importance(rules, reach),
            rules=rules,
            step_work=2 * step_work_of(rules),
        )
