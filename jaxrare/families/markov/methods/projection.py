"""The method `projection`: a guide is learned, and each repetition follows it with weight windows."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxrare.families.markov.analysis.lookahead import Lookahead, lookahead, why_not_steered
from jaxrare.families.markov.expressions.expression import Expr
from jaxrare.families.markov.methods.planner import (
    ChainJob,
    ChainPlanner,
    FunctionalJob,
    decided_at_start,
    steered_question,
)
from jaxrare.families.markov.methods.rule_plan import blaming_rules
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import listing_of, rules_of
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.projection.guide import FOLLOW, SOJOURN, Guide, blank_guide
from jaxrare.families.markov.projection.rounds import TABLES, Learnt, explorer_for, learn_guide
from jaxrare.families.markov.projection.starts import LongRunLaw
from jaxrare.families.markov.projection.windows import WindowRunner, repetition_of
from jaxrare.families.markov.proposals.proposal import Sampling
from jaxrare.families.markov.proposals.schemes import CRUDE
from jaxrare.families.markov.questions.events import clock_limit
from jaxrare.families.markov.questions.functional import NO_READING, PathFunctional, Schedule, as_numbers, functional_of
from jaxrare.families.markov.questions.measures import RewardUpTo
from jaxrare.families.markov.questions.totals import Total
from jaxrare.families.markov.recurrence import Recurrent
from jaxrare.families.markov.samplers.summing import Inside
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job
from jaxrare.methods.repetitions import STEADY, Design, Repetition, Sizes, grown, least_need
from jaxrare.methods.splitting_plan import SplittingPlan
from jaxrare.numerics.logs import ZERO, log_sum
from jaxrare.numerics.seeds import LEARNING
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import option, whole
from jaxrare.runtime.peers import peers, share
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference

_SIZES = Sizes(first=256, largest=16_384, fewest=20, hopeless=4096)
# Fewer paths from a recurrent set would spend most of their work on finding their starts.
_FEWEST_FROM_A_SET = 1024
# The share of a time limit that learning may take.
_LEARNING_SHARE = 0.3
# This share of the paths goes to all disjuncts equally, and each gets some however many there are.
_SPREAD, _FEWEST_FOR_A_DISJUNCT = 0.25, 16

_ABSORBED = "the chain is absorbed there and does not regenerate"


@dataclass(frozen=True, kw_only=True)
class GuidedPlan(SplittingPlan):
    """A draw is the chance of a hit, unless paths have a task `afterward`: to sum their time in the target, or their
    earnings, until they stop. A `schedule` goes with the readings of a path functional. Paths may start on
    leaving a `recurrent` set.
    """

    rules: Rules
    reach: Reach
    ahead: Lookahead
    recurrent: Recurrent | None
    size: int | None
    rounds: int
    afterward: str | None = None
    schedule: Schedule | None = None
    endless_where: Expr | None = None
    fault: str = "its rates overflow"
    fewest_repetitions = _SIZES.fewest
    erratic = 0.5
    tolerated_need = 4.0
    remedy = "a larger option size, or the method 'least-squares' or 'ensemble'"

    def explaining(self) -> AbstractContextManager[None]:
        return blaming_rules(self.rules, self.fault, self.endless_where)

    def in_phases(self, inside: Inside) -> "GuidedPlan":
        return self.summing_time(inside.fault, inside.reward)

    def summing_time(self, fault: str, reward: Expr | None) -> "GuidedPlan":
        plan = replace(self, afterward=SOJOURN, fault=fault, traits=self.traits._replace(is_probability=False))
        if reward is None:
            return plan
        functional = functional_of(RewardUpTo(reward))
        ahead = lookahead(self.method, self.rules, self.reach, curved=True, readings=as_numbers(functional.readings))
        return replace(plan, ahead=ahead, schedule=functional.schedule)

    def design(self, key_data: np.ndarray, request: Request) -> Design:
        in_steps, recurrent = clock_limit(self.reach) > 0, self.recurrent
        blank = blank_guide(self.ahead, self.reach.time or clock_limit(self.reach), in_steps)
        blank = replace(blank, afterward=self.afterward, schedule=self.schedule)
        law = recurrent and LongRunLaw(recurrent.states.astype(np.int32), np.float64(recurrent.mixing))
        request.show("compiling", None)
        runner = WindowRunner(blank, law, self.size or _SIZES.first, request.settings, request.clock)
        guide, log_chances = self._learnt(blank, runner, fold_in(key_data, LEARNING), request)
        if log_chances.max() == ZERO:
            return Design(None, 0, 0)

        def make(size: int, budget: Budget) -> Design:
            shares = _shares(log_chances, size)

            def repeat(keys: np.ndarray) -> list[Repetition]:
                return [repetition_of(state, guide) for state in runner.run(guide, shares, budget, keys)]

            width, source = runner.runner_for(shares.sum()).width, runner.source(guide, shares)
            return Design(repeat, int(shares.sum()), self.ahead.disjuncts, width, source=source)

        request.show("sizing the repetitions", None)
        sizes = _SIZES if recurrent is None else _SIZES._replace(first=_FEWEST_FROM_A_SET)
        return grown(make, sizes, self.size, key_data, request)

    def _learnt(self, blank: Guide, runner: WindowRunner, key_data: np.ndarray, request: Request) -> Learnt:
        """The first process learns, so that all have one guide."""

        def learn() -> dict[str, Any]:
            explorer = explorer_for(blank, request.settings.local_devices[0], request.clock)
            random = np.random.default_rng(key_data)
            budget = request.clock.limit.budget(_LEARNING_SHARE)
            guide, logs = learn_guide(
                blank, explorer, runner, self.recurrent, self.rounds, random, budget, request.show
            )
            return {name: getattr(guide, name) for name in TABLES} | {"log_chances": logs}

        arrays = share("a guide", learn if peers().rank == 0 else dict)[0]
        log_chances = arrays.pop("log_chances")
        return Learnt(replace(blank, **arrays), log_chances)

    def _stays_unsteady(self, design: Design) -> bool:
        assert design.trial is not None
        return design.particles > _SIZES.largest / 2 and design.trial.rel_error > STEADY

    def _least_need(self, design: Design, request: Request) -> float:
        return least_need(design, self.fewest_repetitions, request)

    def _summary(self, design: Design, repetitions: int) -> str:
        disjuncts = f", shared among {design.levels} disjuncts of the target" if design.levels > 1 else ""
        return f"{repetitions:,} repetitions of up to {design.particles:,} paths at a time{disjuncts}."

    def _why_stuck(self, levels: int) -> str:
        return "No run of projection both came to an end and reached the target"


def _shares(log_chances: np.ndarray, size: int) -> np.ndarray:
    shares = (1 - _SPREAD) * np.exp(log_chances - log_sum(log_chances)) + _SPREAD / len(log_chances)
    return np.maximum(np.floor(size * shares + 1e-9), min(_FEWEST_FOR_A_DISJUNCT, size)).astype(np.int64)


@dataclass(frozen=True)
class Projection(ChainPlanner):
    """Learns a value function of the gap to each disjunct of the target and the time left, in some rounds. About
    size paths at a time follow it, and are split or ended where it errs. For long horizons and long-run shares.
    """

    name = "projection"
    lists_states = False
    takes_recurrent_set = True
    size: int | None = option(None, whole(16, 10**6))
    rounds: int = option(8, whole(1, 1000))

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        return CRUDE

    def takes_share(self, is_listed: bool) -> bool:
        return not is_listed

    def plan(self, job: ChainJob) -> GuidedPlan:
        return self._plan(*steered_question(self.name, job))

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        return self.plan(job)

    def on_functional(self, job: FunctionalJob, known: ExactReference) -> GuidedPlan:
        """Paths are steered into the states that pay, and then follow the model."""
        rules, functional = rules_of(job.model), job.question
        if reason := why_not_entered(job.model, functional):
            raise InputError(f"The method {self.name!r} cannot take this question: {reason}. Use 'auto' or 'ensemble'.")
        plan = self._plan(rules, functional.entering(rules.type == "dtmc"), readings=as_numbers(functional.readings))
        traits = plan.traits._replace(is_probability=functional.is_probability)
        plan = replace(plan, traits=traits, known=known, fault=NO_READING, endless_where=functional.endless_where)
        return replace(plan, afterward=FOLLOW, schedule=functional.schedule)

    def from_set(self, recurrent: Recurrent, reward: Expr | None) -> GuidedPlan:
        """For the long-run share of the rare set, or a `reward` that is earned only there."""
        reach = Reach(recurrent.rare, recurrent.home, ignore_at_start="both")
        return self._plan(recurrent.rules, reach, recurrent).summing_time(_ABSORBED, reward)

    def _plan(
        self, rules: Rules, reach: Reach, recurrent: Recurrent | None = None, readings: Sequence[Expr] = ()
    ) -> GuidedPlan:
        ahead = lookahead(self.name, rules, reach, curved=True, readings=readings)
        return GuidedPlan(
            method=self.name,
            certain=decided_at_start(rules, reach),
            traits=Traits(better="the method 'auto' or 'ensemble'", enough=15),
            rules=rules,
            reach=reach,
            ahead=ahead,
            recurrent=recurrent,
            size=self.size,
            rounds=self.rounds,
        )


def why_not_entered(model: Chain | Rules, functional: PathFunctional) -> str | None:
    """Why steering paths to their first state that pays is of no use."""
    if listing_of(model) is not None:
        return "it is for a rule-based model"
    if functional.pays_elsewhere or (functional.schedule.beyond and functional.schedule.horizon):
        return "it is for F and U within a finite interval, and for rewards"
    rules, reach = rules_of(model), functional.entering(model.type == "dtmc")
    if decided_at_start(rules, reach) is not None:
        return "it steers paths to the states that count, and the start is one of them or ends the path"
    return why_not_steered(rules, reach)
