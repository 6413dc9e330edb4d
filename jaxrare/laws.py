"""Laws for the inputs of static models and the increments of walks."""

from jaxrare.models.laws import Bernoulli, Custom, Exponential, Gamma, Lognormal, Normal, Pareto, Poisson, Weibull

__all__ = ["Bernoulli", "Custom", "Exponential", "Gamma", "Lognormal", "Normal", "Pareto", "Poisson", "Weibull"]
