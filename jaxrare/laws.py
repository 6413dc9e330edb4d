"""Laws for the inputs of static models and the increments of walks."""

from jaxrare.models.laws.heavy import Lognormal, Pareto, Weibull
from jaxrare.models.laws.light import Bernoulli, Custom, Exponential, Gamma, Normal, Poisson
from jaxrare.models.laws.scored import Beta, Continuous, Gumbel, Truncated, Uniform

__all__ = [
    "Bernoulli",
    "Beta",
    "Continuous",
    "Custom",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Lognormal",
    "Normal",
    "Pareto",
    "Poisson",
    "Truncated",
    "Uniform",
    "Weibull",
]
