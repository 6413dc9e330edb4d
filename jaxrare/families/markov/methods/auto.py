"""`auto` for a Markov chain: the order in which it tries the methods. What can be proved comes before what needs a
pilot.

If its first choice misses a part of the event, it samples again with the ensemble.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxrare.families.auto import Piloted
from jaxrare.families.family import methods_for
from jaxrare.families.markov.analysis.arrays import fits_arrays
from jaxrare.families.markov.analysis.distance import alternatives_of
from jaxrare.families.markov.analysis.lookahead import MOST_DISJUNCTS, why_not_steered
from jaxrare.families.markov.analysis.walkers import Walkers, crude_trial, drifts
from jaxrare.families.markov.methods.cross_entropy import CrossEntropy
from jaxrare.families.markov.methods.ensemble import WeightedEnsemble
from jaxrare.families.markov.methods.fixed import BalancedBiasing, Crude, crude_candidate
from jaxrare.families.markov.methods.least_squares import LeastSquares
from jaxrare.families.markov.methods.planner import (
    ChainJob,
    ChainPlanner,
    FunctionalJob,
    certain_at_start,
    steered_question,
)
from jaxrare.families.markov.methods.projection import Projection, why_not_entered
from jaxrare.families.markov.methods.splitting import Splitting
from jaxrare.families.markov.methods.table_plan import table_plan
from jaxrare.families.markov.methods.zero_variance import Approximation, ZeroVariance
from jaxrare.families.markov.models.chain import Reach
from jaxrare.families.markov.models.origin import rules_of, structure_of
from jaxrare.families.markov.models.problem import Problem
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.questions.functional import functional_of
from jaxrare.families.markov.questions.measures import RewardUpTo
from jaxrare.families.markov.questions.totals import Total, as_reward, is_plain_sum
from jaxrare.families.markov.samplers.summing import Inside
from jaxrare.families.table import AUTO
from jaxrare.methods.plan import HOPEFUL, MISSED, Plan, Run, Solved, Trial
from jaxrare.methods.planner import Job
from jaxrare.numerics.seeds import RESCUE
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.budget import TimeLimit
from jaxrare.runtime.errors import LimitError
from jaxrare.runtime.peers import passed
from jaxrare.trust.checks import VERDICTS
from jaxrare.trust.outcome import beside_pilots
from jaxrare.trust.request import Request
from jaxrare.trust.verdict import ExactReference

# Each disjunct is learned on its own, so least squares comes early only if they are few.
_FEW_DISJUNCTS = 4
_FEWEST_HITS = 10
# The `need` of a pilot beyond which a second run is not begun, unless a time limit would end it.
_HOPELESS = 100
# The work that is allowed for a method's compiling, learning and pilot, and for compiling the search.
_PILOT_WORK, _SEARCH_COMPILING = 12e9, 6e9


def for_probability(job: Job[Rules, Reach], request: Request) -> Iterator[Plan]:
    rules, reach = steered_question(AUTO, job)
    is_normal, is_steerable = request.choice.is_normal, why_not_steered(rules, reach) is None
    wants_slopes, can_project = request.scores is not None, request.is_plain and is_steerable

    structure = structure_of(rules) if request.is_plain and not wants_slopes else None
    if structure and (method := structure.best_method(reach)):
        yield from _if_possible(methods_for(rules).planner(method).plan, job)
    if is_normal:
        yield crude_candidate(rules, job.question)

    is_drifting = is_normal and is_steerable and _drifts(rules, reach, job.key_data)
    if is_drifting:
        yield from _if_possible(LeastSquares().plan, job)
    # Independent paths give slopes sooner than populations do.
    if can_project and not wants_slopes:
        yield from _if_possible(Projection().plan, job)
    yield from _if_possible(Approximation().tentative_plan, job)
    if can_project and wants_slopes:
        yield from _if_possible(Projection().plan, job)
    if is_normal and is_steerable and not is_drifting:
        yield from _if_possible(LeastSquares().plan, job)

    # Where projection can serve, these would do no better.
    if not can_project:
        if is_normal and request.choice.weight_bound is None:
            yield Splitting().on_rules(job, "")
        yield BalancedBiasing().on_rules(job, "")


def for_functional(job: FunctionalJob, known: ExactReference, request: Request) -> Iterator[Plan]:
    """Crude sampling is left out if projection can serve, and plain paths do not come near a state that pays."""
    if not request.is_plain or why_not_entered(job.model, job.question):
        yield Crude().on_functional(job, known)
        return
    rules, entering = rules_of(job.model), job.question.entering(job.model.type == "dtmc")
    trial = crude_trial(Walkers(rules, entering, np.random.default_rng(job.key_data)), job.limit)
    if trial.hits >= _FEWEST_HITS or trial.came_near:
        yield Crude().on_functional(job, known)
    yield from _if_possible(Projection().on_functional, job, known)


def with_ensemble(
    candidates: Callable[[Request], Iterator[Plan]], ensemble: Plan | None, request: Request, trials: list[Trial]
) -> Iterator[Plan]:
    """The other candidates follow the distance to the target. They are far faster where that tells enough, so the
    ensemble comes last, unless the search of the model's conditions calls for it. Its slopes are noisy, so where
    those are wanted, only a missed part does.
    """
    search = request.search
    if search is None or ensemble is None or not request.is_plain:
        yield from candidates(request)
        return

    def is_called_for(latest: Trial) -> bool:
        return latest.trouble == MISSED or (request.scores is None and search.needs_ensemble(request))

    has_had_turn = False
    for plan in candidates(request):
        yield plan
        if not has_had_turn and trials and is_called_for(trials[-1]):
            yield ensemble
            has_had_turn = True
            if trials[-1].need < HOPEFUL and request.clock.deadline < math.inf:
                # The others would miss what called for it, and use up its time.
                return
        if not _has_room_for_pilot(trials, search.work, request.clock.limit):
            break
    if not has_had_turn and not any(trial.need < HOPEFUL / 2 for trial in trials):
        yield ensemble


def _has_room_for_pilot(trials: list[Trial], searching: float, limit: TimeLimit) -> bool:
    """The first method that steers always gets one. Any other must leave time for the ensemble."""
    pilots = sum(trial.method != Crude.name for trial in trials)
    # The search's repetitions run two at a time.
    search = _SEARCH_COMPILING + searching / 2
    ensemble = 2 * search
    return not pilots or (pilots + 1) * _PILOT_WORK + search + ensemble <= limit.work(1)


def _if_possible(plan: Callable[..., Plan], *arguments: object) -> Iterator[Plan]:
    with suppress(LimitError):
        yield plan(*arguments)


def _drifts(rules: Rules, reach: Reach, key_data: np.ndarray) -> bool:
    is_few = len(alternatives_of(reach.target, MOST_DISJUNCTS)) <= _FEW_DISJUNCTS
    return is_few and drifts(Walkers(rules, reach, np.random.default_rng(key_data)))


@dataclass(frozen=True)
class ChainAuto(ChainPlanner):
    """Solves the chain if it can. Otherwise it keeps crude sampling if the event is not rare, or chooses by pilots."""

    name = AUTO
    solves_cycles = takes_recurrent_set = True

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        try:
            if job.is_unsolved and job.unsolved:
                raise LimitError(job.unsolved.reason)
            return ZeroVariance(automatic=True).on_table(job, problem, entries)
        except LimitError as error:
            if problem.chain is not job.model and problem.timing is not None:
                raise  # A table cannot learn the holding times, and the rules' methods can.
            if problem.reward is not None and problem.useful.all():
                crude = table_plan(Crude.name, problem, problem.probability, None)
                first = replace(crude, reason=f"{error} The chain is sampled as it is.")
            else:
                learned = CrossEntropy().learning(table_plan(CrossEntropy.name, problem, entries, None))
                first = replace(learned, reason=f"{error} A proposal is learned instead.")
        if problem.certain is not None or not job.estimating:
            return first
        ensemble = WeightedEnsemble().on_table(replace(job, max_states=0), problem, entries)
        return rescued(first, ensemble, on_probation=True)

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        return rescued(self._first_choice(job, obstacle), WeightedEnsemble().on_rules(job, obstacle))

    def on_functional(self, job: FunctionalJob, known: ExactReference) -> Plan:
        reason = job.unsolved.reason.partition(". ")[0].rstrip(".") + "." if job.unsolved else None
        return rescued(
            replace(self._candidates(job, known), reason=reason), WeightedEnsemble().on_functional(job, known)
        )

    def _candidates(self, job: FunctionalJob, known: ExactReference) -> Plan:
        ensemble = WeightedEnsemble().on_functional(job, known)
        return Piloted(policy=partial(with_ensemble, partial(for_functional, job, known), ensemble))

    def _first_choice(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        if isinstance(job.question, Total) and is_plain_sum(job.question) and job.model.type == "dtmc":
            functional = functional_of(RewardUpTo(as_reward(job.model, job.question.reward), job.question.steps))
            if not why_not_entered(job.model, functional):
                return replace(self._candidates(job.about(job.model, functional), ExactReference()), reason=obstacle)
        if isinstance(job.question, Total):
            return replace(Crude().on_rules(job, obstacle), reason=f"{obstacle} The model is sampled as it is.")
        if (certain := certain_at_start(job.model, job.question)) is not None:
            return Solved(method=Crude.name, certain=certain)
        ensemble = WeightedEnsemble().on_rules(job, obstacle) if fits_arrays(job.model) else None
        candidates = partial(for_probability, job.about(job.model, job.question))
        return Piloted(reason=obstacle, policy=partial(with_ensemble, candidates, ensemble))


@dataclass(frozen=True, kw_only=True)
class Rescued(Plan):
    """If no pilot vouches for the `first` plan and the search finds hidden parts, it is `on_probation`: it gets half
    of the time, and is followed by the `rescuer` whatever went wrong.
    """

    first: Plan
    rescuer: Plan
    on_probation: bool

    def _run(self, key_data: np.ndarray, request: Request) -> Run:
        first = replace(self.first, reason=self.reason, states_enumerated=self.states_enumerated)
        if request.search is None or not request.is_plain or passed(request.clock.deadline):
            return first.run(key_data, request)
        started, searched = request.clock.working(), request.search.seconds
        doubted = self.on_probation and request.search.needs_ensemble(request)
        looking = request.search.seconds - searched
        rule = replace(request.rule, time_share=request.rule.time_share / (2 if doubted else 1))
        run = first.run(key_data, replace(request, rule=rule)).after_learning(looking, looking)
        failed = run.outcome.lacks_a_part or (doubted and _shortfall(run, request) != (0, 0))
        if not failed or run.method == self.rescuer.method or passed(request.clock.deadline):
            return run

        rescue: Callable[[], Run] = partial(self.rescuer.run, fold_in(key_data, RESCUE), request)
        if request.clock.deadline == math.inf:
            # Nothing else would stop an ensemble that is lost.
            trial = self.rescuer.pilot(fold_in(key_data, RESCUE), request)
            if trial.need > _HOPELESS:
                return run
            rescue = trial.finish
        lost = request.clock.working() - started
        again = rescue().after_learning(lost, run.outcome.seconds["probe"])
        again = replace(again, outcome=beside_pilots(again.outcome, {run.method: run.outcome.sample}))
        if _shortfall(again, request) > _shortfall(run, request):
            return replace(run, outcome=beside_pilots(run.outcome, {again.method: again.outcome.sample}))
        note = f"A run of {run.method!r} {MISSED if run.outcome.lacks_a_part else 'fell short'}."
        return replace(again, reason=" ".join(filter(None, (self.reason, note, again.reason))))

    def in_phases(self, inside: Inside) -> Plan | None:
        first = replace(self.first, reason=self.reason).in_phases(inside)
        rescuer = self.rescuer.in_phases(inside)
        return first if first is None or rescuer is None else rescued(first, rescuer)


def _shortfall(run: Run, request: Request) -> tuple[int, float]:
    """How bad the verdict is, and by how much the interval is too wide."""
    return VERDICTS.index(run.outcome.verdict), max(run.outcome.width - (request.rule.rel_error or 1), 0)


def rescued(first: Plan, rescuer: Plan, on_probation: bool = False) -> Plan:
    if first.certain is not None:
        return first
    return Rescued(
        method=first.method,
        reason=first.reason,
        states_enumerated=first.states_enumerated,
        first=first,
        rescuer=rescuer,
        on_probation=on_probation,
    )
