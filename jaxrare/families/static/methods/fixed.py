"""Sampling a static model as it is, under a twist of each input, or under a mixture of twists."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxrare.families.family import given_log_value
from jaxrare.families.static.coverage.check import LogWeights, Searched
from jaxrare.families.static.inputs import Inputs
from jaxrare.families.static.methods.coverage import StaticCoverage, coverage_of
from jaxrare.families.static.mixture import (
    Mixture,
    mixture_from,
    mixture_parameters,
    mixture_sampler,
    mixture_values,
    starting_twists,
    twist_parameters,
    twisted,
    twists_of,
)
from jaxrare.families.static.model import Static, closed_moment, form_of
from jaxrare.families.static.sampler import invalid_at, static_sampler
from jaxrare.methods.parameters import Parameters
from jaxrare.methods.plan import Plan
from jaxrare.methods.planner import Job, Planner
from jaxrare.methods.sampler_plans import Learner, ParametricPlan
from jaxrare.numerics.streams import path_seeds, stream_at
from jaxrare.paths.runner import InvalidPathError
from jaxrare.runtime.budget import Budget
from jaxrare.trust.checks import Search
from jaxrare.trust.intervals import Sample
from jaxrare.trust.request import Request
from jaxrare.trust.stopping import Traits
from jaxrare.trust.verdict import ExactReference, reference_of

StaticJob = Job[Static, None]
BETTER = "the method 'auto', which tries 'mixture' and 'splitting'"
# The work of drawing one input and using it, in rough nanoseconds.
_INPUT_WORK = 20


@dataclass(frozen=True, kw_only=True)
class TwistPlan(ParametricPlan):
    """It uses what closed forms the model has if `solving`."""

    model: Static
    solving: bool
    coverage: StaticCoverage
    takes_one_step = True

    def reference(self, entries: np.ndarray, budget: Budget) -> ExactReference:
        if not self.solving:
            return ExactReference()
        return reference_of(given_log_value(self.model), closed_moment(self.model, entries, 2))

    def searches(self, entries: np.ndarray, key_data: np.ndarray, request: Request) -> list[Search]:
        # Where every weight is 0 or 1, the sample lacks nothing that its interval does not allow for.
        if self.traits.counts_hits:
            self.coverage.check_rounding(request.clock)
            return []

        def weighing(searched: Searched, index: int, run: Sample) -> tuple[LogWeights, float]:
            return self.coverage.beyond_sample(self.mixture(self.coverage.inputs, entries[index]), searched, run)

        return [self.coverage.check(weighing, self.traits.better, request)]

    def mixture(self, inputs: Inputs, entries: np.ndarray) -> Mixture:
        return twisted(inputs, entries[None])

    def proposal(self, entries: np.ndarray) -> Parameters:
        return twist_parameters(self.model, entries)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except InvalidPathError as error:
            assert error.path is not None
            sampler, key_data, number = error.path
            statistics = sampler.draw(stream_at(path_seeds(key_data, jnp.asarray(number)), jnp.int32(0)))
            raise invalid_at(static_sampler(self.model, np.zeros(len(statistics))), statistics) from None


def twist_plan(method: str, job: StaticJob, learner: Learner | None = None) -> TwistPlan:
    """It starts from the job's proposal, or else from the model's own laws."""
    return TwistPlan(
        method=method,
        traits=Traits(form_of(job.model).is_probability, better=BETTER),
        entries=starting_twists(job.model, job.proposal),
        build=partial(static_sampler, job.model),
        learner=learner,
        model=job.model,
        solving=job.max_states > 0,
        coverage=coverage_of(job),
        step_work=_INPUT_WORK * (1 + form_of(job.model).size),
    )


@dataclass(frozen=True, kw_only=True)
class _MixedPlan(TwistPlan):
    """The entries are the values from which `sampled` was read."""

    sampled: Mixture

    def reference(self, entries: np.ndarray, budget: Budget) -> ExactReference:
        return ExactReference(given_log_value(self.model) if self.solving else None)

    def mixture(self, inputs: Inputs, entries: np.ndarray) -> Mixture:
        return self.sampled

    def proposal(self, entries: np.ndarray) -> Parameters:
        return mixture_parameters(self.model, entries)

    @property
    def log_known_bound(self) -> float:
        """A component that is the model itself bounds the weights."""
        plain = np.all((twists_of(self.sampled) == 0) & (self.sampled.spreads == 1), axis=1)
        return -math.log(self.sampled.shares[plain].sum()) if plain.any() and self.traits.is_probability else math.inf


def given_plan(method: str, job: StaticJob) -> TwistPlan:
    """It samples the job's proposal as it is."""
    if (values := mixture_values(job.proposal)) is None:
        return twist_plan(method, job)
    mixture = mixture_from(Inputs(job.model.inputs), values)
    return _MixedPlan(
        method=method,
        traits=Traits(form_of(job.model).is_probability, better=BETTER),
        entries=values,
        build=lambda entries: mixture_sampler(job.model, mixture),
        learner=None,
        model=job.model,
        solving=job.max_states > 0,
        coverage=coverage_of(job),
        step_work=_INPUT_WORK * (1 + form_of(job.model).size),
        sampled=mixture,
    )


@dataclass(frozen=True)
class StaticCrude(Planner[StaticJob]):
    """The model as it is."""

    name = "crude"

    def plan(self, job: StaticJob) -> Plan:
        plan = twist_plan(self.name, job)
        return replace(plan, traits=plan.traits._replace(counts_hits=plan.traits.is_probability))


@dataclass(frozen=True)
class GivenTwists(Planner[StaticJob]):
    name = "proposal"
    takes_proposal = True

    def plan(self, job: StaticJob) -> Plan:
        return given_plan(self.name, job)
