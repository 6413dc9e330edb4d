"""What the methods for Markov chains share: a table of the states where that is cheap, and the rules where not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NoReturn, cast

import numpy as np

from jaxrare.families.markov.analysis.arrays import transition_count
from jaxrare.families.markov.analysis.listing import ENUMERATION_WORK, listed, listing_work, refuse_if_plainly_too_large
from jaxrare.families.markov.methods.rule_plan import TILTS, VALUE_FUNCTION, LearnedRulePlan, RulePlan
from jaxrare.families.markov.methods.table_plan import solved_if_cheap, table_plan
from jaxrare.families.markov.models.chain import Chain, Reach
from jaxrare.families.markov.models.origin import rules_of
from jaxrare.families.markov.models.problem import Problem, layers_of, outcome_at
from jaxrare.families.markov.models.rules import Rules
from jaxrare.families.markov.proposals.proposal import Proposal, Sampling, SecondModel, as_proposal, bind
from jaxrare.families.markov.proposals.schemes import CRUDE, UNIFORM, Biasing, Scheme, ValueFunction
from jaxrare.families.markov.questions.events import holds_at_start, with_conditions
from jaxrare.families.markov.questions.functional import PathFunctional
from jaxrare.families.markov.questions.totals import CycleTotal, Total, event_of
from jaxrare.families.markov.samplers.rule_sampler import rule_sampler
from jaxrare.families.markov.samplers.summing import Summing, rule_reward
from jaxrare.methods.parameters import as_parameters, kind_of
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.methods.sampler_plans import Learner
from jaxrare.paths.sampler import Sampler
from jaxrare.runtime.budget import Budget
from jaxrare.runtime.errors import InputError, LimitError
from jaxrare.runtime.options import Options
from jaxrare.runtime.progress import announce
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference

_ABSORBED = "the chain is absorbed there and does not regenerate, or a reward is negative or infinite"
_UNENDING = "a reward is negative or infinite, or the path can never reach the states that end the sum"
# Each of these runs on any rules, with no state listed.
_OTHER_METHODS = "another of the methods 'auto', 'bfb' and 'ensemble'"

ChainJob = Job[Chain | Rules, Reach | Total]
FunctionalJob = Job[Chain | Rules, PathFunctional]


def decided_at_start(rules: Rules, reach: Reach) -> float | None:
    hit, stop = outcome_at(reach, 0, *(holds_at_start(rules, condition) for condition in (reach.target, reach.avoid)))
    return 1.0 if hit[0] else 0.0 if stop[0] else None


def certain_at_start(rules: Rules, question: Reach | Total) -> float | None:
    decided = decided_at_start(rules, with_conditions(rules, event_of(question)))
    return decided if decided is None or isinstance(question, Reach) else 0.0


def steered_question(method: str, job: Job[object, object]) -> tuple[Rules, Reach]:
    """For a method that steers by the target's formula. The question holds expressions."""
    rules, reach = probability_of_rules(job, f"The method {method!r} is")
    return rules, with_conditions(rules, reach)


def step_work_of(rules: Rules) -> float:
    """Of a step that is drawn straight from the rules, in rough nanoseconds."""
    return 10.0 + 3 * transition_count(rules)


def rule_plan(
    method: str, rules: Rules, question: Reach | Total, sampling: Scheme | Biasing | ValueFunction
) -> RulePlan:
    reach = with_conditions(rules, event_of(question))
    sampler, certain = rule_sampler(rules, reach, sampling), certain_at_start(rules, question)
    if isinstance(question, Reach):
        traits = Traits(counts_hits=sampling is CRUDE, better=_OTHER_METHODS)
        return RulePlan(
            method=method, certain=certain, traits=traits, sampler=sampler, rules=rules, step_work=step_work_of(rules)
        )
    return RulePlan(
        method=method,
        certain=certain,
        traits=Traits(is_probability=False, better=_OTHER_METHODS),
        sampler=Summing(sampler, rule_reward(rules, question)),
        rules=rules,
        step_work=step_work_of(rules),
        fault=_ABSORBED if isinstance(question, CycleTotal) else _UNENDING,
        endless_where=None if isinstance(question, CycleTotal) or question.steps is not None else ~reach.target,
    )


def probability_of_rules(
    job: Job[object, object], subject: str = "A value function or multipliers are learned"
) -> tuple[Rules, Reach]:
    if not (isinstance(job.model, Rules) and isinstance(job.question, Reach)):
        raise InputError(f"{subject} for a probability of a rule-based model.")
    return job.model, job.question


def learned_plan(
    method: str,
    job: Job[object, object],
    kind: str,
    first: np.ndarray,
    build: Callable[[np.ndarray], Sampler],
    learner: Learner,
) -> LearnedRulePlan:
    """It starts from the job's proposal, or else from the `first` parameters."""
    (rules, reach), given = probability_of_rules(job), as_parameters(job.proposal, kind, len(first))
    if given is None and job.proposal is not None:
        raise InputError(f"The method {method!r} can start only from parameters that it learned.")
    return LearnedRulePlan(
        method=method,
        certain=decided_at_start(rules, reach),
        traits=Traits(better="the method 'ensemble' or 'splitting', or more iterations"),
        entries=first if given is None else given,
        build=build,
        learner=learner,
        rules=rules,
        step_work=step_work_of(rules),
        kind=kind,
    )


@dataclass(frozen=True)
class ChainPlanner(Planner[ChainJob]):
    # `lists_states` is false for a method that works from the rules even where they could be listed.
    needs_table: ClassVar[bool] = False
    lists_states: ClassVar[bool] = True
    # Whether a sum until some states is a ratio over cycles, and whether the parts that are not rare are then solved.
    sums_by_cycles: ClassVar[bool] = True
    solves_cycles: ClassVar[bool] = False
    # Whether it can estimate a long-run share where no single state recurs.
    takes_recurrent_set: ClassVar[bool] = False

    def configured(self, options: Options, proposal: object) -> Planner[ChainJob]:
        if proposal is not None and not self.takes_proposal:
            refuse_proposal(self.name, proposal)
        return super().configured(options, proposal)

    def sampling(self, job: Job[Chain | Rules, object]) -> Sampling:
        """The proposal to sample, or to start from."""
        return UNIFORM if job.proposal is None else as_proposal(job.proposal)

    def on_table(self, job: ChainJob, problem: Problem, entries: np.ndarray) -> Plan:
        """`entries` are those of the `sampling`."""
        return table_plan(self.name, problem, entries, solved_if_cheap(job, problem))

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        """`obstacle` says why there is no table."""
        sampling = cast(Scheme | Biasing | ValueFunction, self.sampling(job))
        return rule_plan(self.name, job.model, job.question, sampling)

    def on_functional(self, job: FunctionalJob, known: ExactReference) -> Plan:
        raise InputError(
            f"The method {self.name!r} cannot take a time interval that starts after 0, or a reward at or up to a "
            "time. Use 'auto', 'crude', 'projection' or 'ensemble'."
        )

    def takes_share(self, is_listed: bool) -> bool:
        """Whether it can estimate a long-run share."""
        return True

    def plan(self, job: ChainJob) -> Plan:
        sampling = self.sampling(job)
        return self.plan_with(job, sampling, self.listed_if_cheap(job, event_of(job.question), sampling))

    def plan_with(self, job: ChainJob, sampling: Sampling, found: Chain | str) -> Plan:
        if not isinstance(found, str):
            try:
                return self.on_table(job, *bind(found, job.question, sampling))
            except LimitError as error:
                if found is job.model or self._needs_table(sampling):
                    raise
                found = str(error)
        return self.on_rules(job.about(rules_of(job.model), job.question), found)

    def listed_if_cheap(self, job: Job[Chain | Rules, object], reach: Reach | None, sampling: Sampling) -> Chain | str:
        """The model's states, or why they are not listed. That is an error if the method needs them."""
        found = self.try_listing(job, reach, sampling)
        if isinstance(found, str) and self._needs_table(sampling):
            raise LimitError(
                f"{found} The method {self.name!r} needs a table of the states; 'bfb', 'sfb' and 'ensemble' do not."
            )
        return found

    def try_listing(self, job: Job[Chain | Rules, object], reach: Reach | None, sampling: Sampling) -> Chain | str:
        if isinstance(job.model, Chain):
            return job.model
        if job.is_unsolved and job.unsolved and job.unsolved.listing is not None:
            return job.unsolved.listing
        work = ENUMERATION_WORK if self._needs_table(sampling) else listing_work(job.model)
        try:
            announce("listing the states")
            refuse_if_plainly_too_large(job.model, reach, job.max_states, work)
            chain = listed(job.model, reach, job.max_states, job.budget(work))
            layers = 1 if reach is None else layers_of(reach)
            Budget(work).spend(500 * (layers - 1) * chain.matrix.nnz, "A table for every step")
        except LimitError as error:
            return str(error)
        return chain

    def _needs_table(self, sampling: Sampling) -> bool:
        return self.needs_table or isinstance(sampling, Proposal | SecondModel)


def refuse_proposal(method: str, proposal: object) -> NoReturn:
    kind = kind_of(proposal)
    which, learner = "this" if kind else "a", {VALUE_FUNCTION: "value", TILTS: "least-squares"}.get(kind or "", "ce")
    raise InputError(
        f"The method {method!r} cannot use {which} proposal. Leave it out, or learn onward with {learner!r}."
    )
