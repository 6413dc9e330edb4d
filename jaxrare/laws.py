"""Laws for the inputs of static models and the increments of walks."""

from jaxrare.families.static.laws.heavy import Lognormal, Pareto, Weibull
from jaxrare.families.static.laws.light import Bernoulli, Custom, Exponential, Gamma, Normal, Poisson
from jaxrare.families.static.laws.scored import Beta, Continuous, Gumbel, Truncated, Uniform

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
