"""The plans of samplers that run straight from a model's rules, finished or learned."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jaxrare.families.markov.analysis.exploration import Successors
from jaxrare.families.markov.expressions.expression import NO_VALUE, Expr
from jaxrare.families.markov.expressions.program import evaluate
from jaxrare.families.markov.models.origin import describe_state
from jaxrare.families.markov.models.rules import Rules, variables_of
from jaxrare.families.markov.models.transitions import fault_in
from jaxrare.families.markov.questions.totals import EndlessError
from jaxrare.families.markov.samplers.following import Phases
from jaxrare.families.markov.samplers.rule_sampler import variables_in
from jaxrare.families.markov.samplers.summing import Inside
from jaxrare.methods.parameters import Parameters
from jaxrare.methods.plan import Run, Trial
from jaxrare.methods.sampler_plans import FixedPlan, ParametricPlan
from jaxrare.numerics.arrays import Leaf
from jaxrare.paths.runner import InvalidPathError
from jaxrare.paths.sampler import Sampler, Step
from jaxrare.runtime.budget import Budget
from jaxrare.trust.checks import NO_TIME, Search, unable
from jaxrare.trust.probing import PROBES, Probeable, Prober
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference

NO_VALID_STEP = "the value function is not positive and finite in a successor, or the rates overflow"

# The kinds of `Parameters`.
VALUE_FUNCTION, MULTIPLIERS, TILTS = "value function", "multipliers", "tilts"


@dataclass(frozen=True, kw_only=True)
class RulePlan(FixedPlan):
    """`fault` says why a path is invalid if no rule is broken.

    A path that stays for good in a state of `endless_where` shows that the expectation is infinite.
    """

    rules: Rules
    fault: str = NO_VALID_STEP
    is_probeable: bool = True
    endless_where: Expr | None = None

    def searches(self, entries: np.ndarray, key_data: np.ndarray, request: Request) -> list[Search]:
        if self.traits.counts_hits or not self.is_probeable:
            return []
        return [rule_prober(self.rules, self.samplers(entries, request.clock), key_data, request, self.traits.better)]

    def explaining(self) -> AbstractContextManager[None]:
        return blaming_rules(self.rules, self.fault, self.endless_where)

    def in_phases(self, inside: Inside) -> "RulePlan":
        traits = Traits(is_probability=False, better=self.traits.better)
        reason = self.reason and self.reason.replace("the probability", "a cycle's chance of entering the set")
        sampler = Phases(self.sampler, inside.sampler)
        return replace(
            self, reason=reason, sampler=sampler, traits=traits, log_weight_bound=math.inf, fault=inside.fault
        )


def _values(rules: Rules, state: object) -> list[Leaf]:
    variables = variables_in(state)
    return [variables[name] for name in variables_of(rules)]


def rule_prober(rules: Rules, samplers: Sampler, key_data: np.ndarray, request: Request, better: str) -> Search:
    # Their kernel takes about as long to compile as the sample's, which is still to come.
    if request.clock.is_too_late_to_compile():
        return unable(PROBES, NO_TIME.reason)

    def describe(before: object, step: Step) -> str:
        source, destination = (describe_state(rules, _values(rules, state)) for state in (before, step.state))
        return f"the transition {source} -> {destination}"

    return Search(PROBES, Prober(cast(Probeable, samplers), key_data, request, describe, better))


def _stays_in(rules: Rules, values: list[Leaf], states: Expr) -> bool:
    successors = Successors(rules)
    state = np.array([values], successors.initial.dtype)
    return bool(evaluate(states, successors.columns(state), 1)[0] and np.all(successors(state)[1] == state))


@contextmanager
def blaming_rules(rules: Rules, fault: str, endless_where: Expr | None = None) -> Iterator[None]:
    """Turn an invalid path into the command and the state that are at fault."""
    try:
        yield
    except InvalidPathError as error:
        if endless_where is not None and _stays_in(rules, _values(rules, error.state), endless_where):
            state = describe_state(rules, _values(rules, error.state))
            raise EndlessError(f"a path can stay in the state {state} for ever") from None
        reasons = f"{fault}; or, where a step leads, the question {NO_VALUE}"
        raise fault_in(rules, _values(rules, error.state), reasons) from None


@dataclass(frozen=True, kw_only=True)
class LearnedRulePlan(ParametricPlan):
    """Its parameters are of this `kind`."""

    rules: Rules
    kind: str

    def reference(self, entries: np.ndarray, budget: Budget) -> ExactReference:
        return ExactReference()

    def searches(self, entries: np.ndarray, key_data: np.ndarray, request: Request) -> list[Search]:
        return [rule_prober(self.rules, self.samplers(entries, request.clock), key_data, request, self.traits.better)]

    def proposal(self, entries: np.ndarray) -> Parameters:
        return Parameters(self.kind, entries)

    def explaining(self) -> AbstractContextManager[None]:
        return blaming_rules(self.rules, "its rates overflow")

    def pilot(self, key_data: np.ndarray, request: Request) -> Trial:
        """Learning is dear, so the run keeps what the pilot learned."""

        def finish(pilot: Run, entries: np.ndarray) -> Run:
            return replace(replace(self, entries=entries, learner=None).run(key_data, request), history=pilot.history)

        return self.piloted(key_data, request, finish)
