"""Laws for the inputs of static models and the increments of walks."""

from jaxrare.models.laws.heavy import Lognormal, Pareto, Weibull
from jaxrare.models.laws.light import Bernoulli, Custom, Exponential, Gamma, Normal, Poisson

__all__ = ["Bernoulli", "Custom", "Exponential", "Gamma", "Lognormal", "Normal", "Pareto", "Poisson", "Weibull"]
