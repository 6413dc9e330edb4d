"""The steps that methods share on a rule-based model whose states are not listed."""

from collections.abc import Callable

import numpy as np

from jaxrare.engine.sampler import Sampler
from jaxrare.methods.paths.learned_rules import LearnedRulePlan
from jaxrare.methods.paths.parametric import Learner
from jaxrare.methods.paths.rules import RulePlan
from jaxrare.methods.planner import Job
from jaxrare.methods.table import AUTO
from jaxrare.models.chains.chain import Reach
from jaxrare.models.chains.problem import outcome_at
from jaxrare.models.long_run import CycleTotal
from jaxrare.models.rules.events import holds_at_start, with_conditions
from jaxrare.models.rules.lookahead import why_not_steered
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total, event_of
from jaxrare.proposals.biasing import Biasing, ValueFunction
from jaxrare.proposals.parameters import as_parameters
from jaxrare.proposals.rules.rule_sampler import rule_sampler
from jaxrare.proposals.schemes import CRUDE, Scheme
from jaxrare.proposals.summing import Summing, rule_reward
from jaxrare.runtime.errors import InputError
from jaxrare.trust.estimator import Traits
from jaxrare.trust.request import Request

_ABSORBED = "the chain is absorbed there and does not regenerate, or a reward is negative or infinite"
_UNENDING = "a reward is negative or infinite, or the path can never reach the states that end the sum"
# Each of these runs on any rules, with no state listed.
_OTHER_METHODS = "another of the methods 'auto', 'bfb' and 'ensemble'"


def decided_at_start(rules: Rules, reach: Reach) -> float | None:
    hit, stop = outcome_at(reach, 0, *(holds_at_start(rules, condition) for condition in (reach.target, reach.avoid)))
    return 1.0 if hit[0] else 0.0 if stop[0] else None


def certain_at_start(rules: Rules, question: Reach | Total) -> float | None:
    decided = decided_at_start(rules, with_conditions(rules, event_of(question)))
    return decided if decided is None or isinstance(question, Reach) else 0.0


def steered_question(method: str, job: Job[object, object]) -> tuple[Rules, Reach]:
    """For a method that steers by the target's formula. The question holds expressions."""
    if not (isinstance(job.model, Rules) and isinstance(job.question, Reach)):
        raise InputError(f"The method {method!r} is for a probability of a rule-based model.")
    return job.model, with_conditions(job.model, job.question)


def lacks_projection(job: Job[object, object], request: Request) -> bool:
    """Whether projection cannot serve. Where it can, `auto` has no use for plain splitting or failure biasing."""
    return not request.is_plain or why_not_steered(*steered_question(AUTO, job)) is not None


def rule_plan(
    method: str, rules: Rules, question: Reach | Total, sampling: Scheme | Biasing | ValueFunction
) -> RulePlan:
    reach = with_conditions(rules, event_of(question))
    sampler, certain = rule_sampler(rules, reach, sampling), certain_at_start(rules, question)
    if isinstance(question, Reach):
        traits = Traits(counts_hits=sampling is CRUDE, better=_OTHER_METHODS)
        return RulePlan(method=method, certain=certain, traits=traits, sampler=sampler, rules=rules)
    return RulePlan(
        method=method,
        certain=certain,
        traits=Traits(is_probability=False, better=_OTHER_METHODS),
        sampler=Summing(sampler, rule_reward(rules, question)),
        rules=rules,
        fault=_ABSORBED if isinstance(question, CycleTotal) else _UNENDING,
        endless_where=None if isinstance(question, CycleTotal) or question.steps is not None else ~reach.target,
    )


def probability_of_rules(job: Job[object, object]) -> tuple[Rules, Reach]:
    if not (isinstance(job.model, Rules) and isinstance(job.question, Reach)):
        raise InputError("A value function or multipliers are learned for a probability of a rule-based model.")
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
        kind=kind,
    )
