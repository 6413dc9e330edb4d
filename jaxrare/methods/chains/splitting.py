"""Fixed-effort multilevel splitting."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jaxrare.methods.chains.planner import ChainJob, ChainPlanner
from jaxrare.methods.chains.tables import solved_if_cheap, states_enumerated, table_plan
from jaxrare.methods.chains.unlisted import decided_at_start, lacks_projection, probability_of_rules
from jaxrare.methods.chains.value import LearnedValue
from jaxrare.methods.deferred import Deferred
from jaxrare.methods.levels.chains import ChainSplitting, RuleSplitting
from jaxrare.methods.paths.learned_rules import VALUE_FUNCTION, LearnedRulePlan
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Offer, Planner
from jaxrare.models.chains.chain import Chain, Reach
from jaxrare.models.chains.problem import Problem
from jaxrare.models.rules.rules import Rules
from jaxrare.models.totals import Total
from jaxrare.proposals.binding import Sampling
from jaxrare.proposals.importance import rule_importance, table_importance
from jaxrare.proposals.parameters import kind_of
from jaxrare.proposals.rules.rule_sampler import rule_sampler
from jaxrare.proposals.schemes import CRUDE
from jaxrare.proposals.tables.table_sampler import host_sampler
from jaxrare.runtime.errors import InputError
from jaxrare.runtime.options import Options, one_of, option, refuse_other_options, with_options
from jaxrare.trust.estimator import Traits
from jaxrare.trust.request import Request
from jaxrare.trust.verdict import Knowledge

_DISTANCE, _VALUE = "distance", "value"
_TRAITS = Traits(better="the method 'auto' or 'ensemble'")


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

    def takes_share(self, model: Chain | Rules) -> bool:
        return isinstance(model, Rules) and self.guide is None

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
            known=Knowledge(None if log_values is None else float(log_values[0])),
            sampler=host_sampler(problem, problem.probability),
            importance=table_importance(problem),
            problem=problem,
        )

    def on_rules(self, job: Job[Rules, Reach | Total], obstacle: str) -> Plan:
        return self._on_rules(job)

    def offer(self, job: ChainJob) -> Offer:
        def if_asked(request: Request) -> bool:
            return lacks_projection(job, request) and request.choice.is_normal and request.choice.weight_bound is None

        return Offer(5, Deferred(method=self.name, make=lambda _: self._on_rules(job), if_asked=if_asked))

    def _on_rules(self, job: ChainJob) -> RuleSplitting:
        rules, reach = probability_of_rules(job)
        return RuleSplitting(
            method=self.name,
            certain=decided_at_start(rules, reach),
            traits=_TRAITS,
            sampler=rule_sampler(rules, reach),
            importance=rule_importance(rules, reach),
            rules=rules,
        )
