"""Robustness metrics for any array of weights, each with its standard error.

Each reduces the `axis` of paths and keeps the others, and works under `jit` and `vmap` inside
`with jax.enable_x64():`. `uniformity` and `rise_then_drop` run on the host.
"""

from jaxrare.trust.metrics import (
    Metric,
    berry_esseen,
    centred_moment,
    coverage_levels,
    effective_sample_size,
    efficiency,
    log_efficiency,
    mean_likelihood_ratio,
    relative_efficiency,
    relative_moment,
    rise_then_drop,
    tail_index,
    uniformity,
    variance_error,
    work_log_efficiency,
)

__all__ = [
    "Metric",
    "berry_esseen",
    "centred_moment",
    "coverage_levels",
    "effective_sample_size",
    "efficiency",
    "log_efficiency",
    "mean_likelihood_ratio",
    "relative_efficiency",
    "relative_moment",
    "rise_then_drop",
    "tail_index",
    "uniformity",
    "variance_error",
    "work_log_efficiency",
]
