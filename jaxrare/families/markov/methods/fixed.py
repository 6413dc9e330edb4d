"""The methods whose proposal follows from the model alone: crude sampling, uniform, swap, and failure biasing."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.families.markov.analysis.arrays import fits_arrays
from jaxrare.families.markov.analysis.walkers import Walkers, crude_trial
from jaxrare.families.markov.methods.planner import (
    ChainJob,
    ChainPlanner,
    FunctionalJob,
    rule_plan,
    step_work_of,
)
from jaxrare.families.markov.methods.rule_plan import RulePlan
from jaxrare.families.markov.methods.table_plan import solved_if_cheap, table_plan
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import listing_of
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.proposal import Sampling, bind
from jaxrare.families.markov.proposals.schemes import CRUDE, SWAP, Biasing, BiasingOptions
from jaxrare.families.markov.questions.events import with_conditions
from jaxrare.families.markov.questions.functional import NO_READING
from jaxrare.families.markov.questions.totals import Total
from jaxrare.families.markov.samplers.following import rule_following, table_following
from jaxrare.methods.plan import Details, Plan, Run, Trial, nothing_known
from jaxrare.methods.planner import Job
from jaxrare.methods.sampler_plans import FixedPlan
from jaxrare.numerics.seeds import PILOT
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.peers import passed
from jaxrare.trust.checks import TIME_LIMIT
from jaxrare.trust.intervals import CLOPPER_PEARSON, Interval, Sample
from jaxrare.trust.outcome import Outcome
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import DEFAULT_REL_ERROR, Traits
from jaxrare.trust.verdict import ExactReference

# An event is not rare if this share of the paths hit, and at least this many.
_COMMON, _FEWEST_HITS = 0.005, 3
# A rarer one is still left to crude sampling if the goal takes no more than this many operations.
_CHEAP = 2e10


@dataclass(frozen=True, kw_only=True)
class _CrudePlan(RulePlan):
    """Its pilot needs no kernel of its own. It counts the paths that `reach` the target, or the set that a cycle must
    enter.
    """

    reach: Reach

    def pilot(self, key_data: np.ndarray, request: Request) -> Trial:
        walkers = Walkers(self.rules, self.reach, np.random.default_rng(fold_in(key_data, PILOT)))
        paths, hits, steps, unfinished, came_near = crude_trial(walkers, request.clock.limit)
        if came_near and hits < max(_FEWEST_HITS, _COMMON * paths):
            # The paths are too long for the walkers. The kernel that this compiles is the run's, if the method is kept.
            plan = rule_plan(self.method, self.rules, self.reach, CRUDE)
            sample = plan.pilot(key_data, replace(request, search=None)).sample
            assert sample is not None
            paths, hits, steps, unfinished = sample.paths, sample.hits, sample.steps, sample.truncated
        hits_wanted = (2 / (request.rule.rel_error or DEFAULT_REL_ERROR)) ** 2
        work = hits_wanted * steps / max(hits, 1) * walkers.arrays.structure.program.lines
        is_kept = hits >= _FEWEST_HITS and (hits >= _COMMON * paths or (work <= _CHEAP and request.rule.paths is None))
        trouble = None if is_kept else f"had {hits or 'no'} hit{'s' * (hits > 1)} in {paths:,} paths"

        def finish() -> Run:
            if hits or not self.traits.counts_hits or not passed(request.clock.deadline):
                return self.run(key_data, request)
            return self.ran(_without_a_hit(Sample(paths, 0, unfinished, steps), request), Details())

        # If nothing else gets anywhere, a crude sample at least bounds the probability.
        return Trial(self.method, trouble, 0.0 if is_kept else sys.float_info.max, finish)


def crude_candidate(rules: Rules, reach: Reach) -> RulePlan:
    """For `auto`."""
    plan = rule_plan(Crude.name, rules, reach, CRUDE)
    return _CrudePlan(**vars(plan), reach=with_conditions(rules, reach)) if fits_arrays(rules) else plan


def _without_a_hit(sample: Sample, request: Request) -> Outcome:
    """A path that was left unfinished might have hit."""
    interval = Interval(CLOPPER_PEARSON, float(request.choice.confidence), None, 0.0, 0.0)
    warning = f"The time sufficed only for {sample.paths:,} crude paths, of which none hit. Raise --time-limit."
    outcome = replace(nothing_known(ExactReference(), True, TIME_LIMIT, warning), sample=sample)
    return outcome if sample.truncated else replace(outcome, log_ends=interval.log_ends(sample), interval=interval.kind)


@dataclass(frozen=True)
class Crude(ChainPlanner):
    """The model as it is."""

    name = "crude"
    sums_by_cycles = False

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return CRUDE

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        plan = table_plan(self.name, problem, entries, solved_if_cheap(job, problem))
        return replace(plan, traits=plan.traits._replace(counts_hits=plan.traits.is_probability))

    def on_functional(self, job: FunctionalJob, known: ExactReference) -> FixedPlan:
        functional, is_probability = job.question, job.question.is_probability
        traits = Traits(is_probability, is_probability, "the method 'projection' or 'ensemble'")
        if isinstance(job.model, Chain):
            sampler = table_following(job.model, functional)
            return FixedPlan(method=self.name, traits=traits, known=known, sampler=sampler)
        return RulePlan(
            method=self.name,
            traits=traits,
            known=known,
            sampler=rule_following(job.model, functional),
            step_work=2 * step_work_of(job.model),
            rules=job.model,
            fault=NO_READING,
            is_probeable=False,
            endless_where=functional.endless_where,
        )


@dataclass(frozen=True)
class Uniform(ChainPlanner):
    """Every transition of a state with the same probability."""

    name = "uniform"


@dataclass(frozen=True)
class Swap(ChainPlanner):
    """In a birth-and-death chain, the probabilities of going up and going down exchanged."""

    name = "swap"
    needs_table = True

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return SWAP

    def check(self, job: ChainJob) -> None:
        if (chain := listing_of(job.model)) and isinstance(job.question, Reach | Total):
            bind(chain, job.question, SWAP)


@dataclass(frozen=True)
class SimpleBiasing(BiasingOptions, ChainPlanner):
    """Failures get the share rho of each state's probability, in the model's proportions."""

    name = "sfb"

    def sampling(self, job: Job[Chain | Rules, object]) -> Biasing:
        return self.biasing(job.model)

    def check(self, job: ChainJob) -> None:
        self.sampling(job)


@dataclass(frozen=True)
class BalancedBiasing(SimpleBiasing):
    """Failures get the share rho of each state's probability, in equal parts."""

    name = "bfb"
    balanced = True
