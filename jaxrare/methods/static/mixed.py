"""The plan of a static model under a given mixture of twists."""

import math
from dataclasses import dataclass

import numpy as np

from jaxrare.methods.static.coverage import coverage_of
from jaxrare.methods.static.twists import BETTER, StaticJob, TwistPlan, twist_plan
from jaxrare.models.family import given_log_value
from jaxrare.models.static import form_of
from jaxrare.proposals.mixtures.inputs import Inputs
from jaxrare.proposals.mixtures.mixture import Mixture, twists_of
from jaxrare.proposals.mixtures.mixture_sampler import mixture_sampler
from jaxrare.proposals.mixtures.saved import mixture_from, mixture_parameters, mixture_values
from jaxrare.proposals.parameters import Parameters
from jaxrare.trust.estimator import Traits
from jaxrare.trust.verdict import Knowledge


@dataclass(frozen=True, kw_only=True)
class _MixedPlan(TwistPlan):
    """The entries are the values from which `sampled` was read."""

    sampled: Mixture

    def knowledge(self, entries: np.ndarray, deadline: float) -> Knowledge:
        return Knowledge(given_log_value(self.model) if self.solving else None)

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
        sampled=mixture,
    )
