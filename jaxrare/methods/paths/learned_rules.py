"""The plan of a proposal that is learned for a rule-based model without listing its states."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from jaxrare.methods.paths.parametric import ParametricPlan
from jaxrare.methods.paths.rules import blaming_rules, rule_prober
from jaxrare.methods.plan import Trial
from jaxrare.methods.run import Run
from jaxrare.models.rules.rules import Rules
from jaxrare.proposals.parameters import Parameters
from jaxrare.trust.checks import Search
from jaxrare.trust.request import Request
from jaxrare.trust.verdict import Knowledge

# The kinds of `Parameters`.
VALUE_FUNCTION, MULTIPLIERS, TILTS = "value function", "multipliers", "tilts"


@dataclass(frozen=True, kw_only=True)
class LearnedRulePlan(ParametricPlan):
    """Its parameters are of this `kind`."""

    rules: Rules
    kind: str
    pilot_time = 0.9

    def knowledge(self, entries: np.ndarray, deadline: float) -> Knowledge:
        return Knowledge()

    def searches(self, entries: np.ndarray, words: np.ndarray, request: Request) -> list[Search]:
        return [rule_prober(self.rules, self.samplers(entries, request.clock), words, request, self.traits.better)]

    def proposal(self, entries: np.ndarray) -> Parameters:
        return Parameters(self.kind, entries)

    def explaining(self) -> AbstractContextManager[None]:
        return blaming_rules(self.rules, "its rates overflow")

    def pilot(self, words: np.ndarray, request: Request, last: bool) -> Trial:
        """Learning is dear, so the run keeps what the pilot learned."""

        def finish(pilot: Run, entries: np.ndarray) -> Run:
            return replace(replace(self, entries=entries, learner=None).run(words, request), history=pilot.history)

        return self._piloted(words, request, finish)
