"""The result of `estimate` where nothing was sampled. Every field has the type that it has after a sample."""

import math
from dataclasses import replace

from jaxrare.api.estimate_result import Estimate
from jaxrare.api.wishes import Wishes
from jaxrare.models.expressions import constant
from jaxrare.models.questions.enclosures import INFINITY, ZERO, Enclosure, exactly, log10_of, wide_arithmetic
from jaxrare.models.questions.query import Query
from jaxrare.runtime.peers import peers
from jaxrare.runtime.report import versions
from jaxrare.solvers.answers import Solved, value_of
from jaxrare.trust.checks import EXACT_VALUE, OK, SUSPECT, UNRELIABLE, Checks

# The method whose every path would give the answer.
_METHOD = "zero-variance"


def ends_of(value: Enclosure) -> tuple[tuple[float, float], tuple[float, float], float]:
    """The interval, its decimal logs, and its half-width over the value."""
    low, high = float(value.low), float(value.high)
    with wide_arithmetic():
        # An upper end below the range of float64 rounds up, so that (0, 0) always means exactly 0.
        high = max(high, math.ulp(0)) if value.high > 0 else high
        relative = (value.high - value.low) / abs(value.middle) / 2
    width = 0.0 if value.low == value.high else float(relative) if relative.is_finite() else math.inf
    return (low, high), (log10_of(value.low), log10_of(value.high)), width


def verdict_on(query: Query, verdict: str) -> str:
    """No interval allows for another reading of the model."""
    return SUSPECT if query.is_ambiguous and verdict == OK else verdict


def solved_estimate(solved: Solved, query: Query, wishes: Wishes, seconds: float) -> Estimate:
    (value, log10_value), (interval, log10_interval, width) = value_of(solved, query), ends_of(solved.value)
    is_certain = width == 0 and not solved.cut_off
    if is_certain:
        reason = f"The model's structure alone shows that the answer is exactly {value:g}."
    else:
        reason = "The chain is small enough to solve outright, so nothing was sampled."
    words, is_narrow = wishes.words, width < 1 or (query.holds is not None and query.threshold is None)
    return Estimate(
        estimate=value,
        log10_estimate=log10_value,
        interval=interval,
        log10_interval=log10_interval,
        confidence=float(wishes.confidence),
        interval_kind="solver",
        rel_error=width,
        rel_error_per_path=0.0,
        relative_moments={2: 1.0, 3: 1.0, 4: 1.0},
        paths=0,
        virtual_paths=None,
        rel_error_per_virtual_path=None,
        hits=0,
        truncated=0,
        steps=0,
        stopped_by="graph" if is_certain else "solver",
        partial=False,
        verdict=verdict_on(query, OK if is_narrow else UNRELIABLE),
        warnings=solved.warnings,
        diagnostics={
            "effective_sample_size": 0.0,
            "largest_weight_share": 0.0,
            "tail_index": 0.0,
            "tail_index_error": 0.0,
            "variance_error": 0.0,
            "unseen_share": None,
            "mean_likelihood_ratio": {"estimate": 1.0, "interval": (1.0, 1.0)},
        },
        sensitivities=None,
        method=_METHOD,
        reason=reason,
        exact={"value": value, "log10_value": log10_value, "rel_error_per_path": 0.0},
        states_enumerated=solved.states,
        history=[],
        seed=wishes.seed,
        seconds={"compile": 0.0, "learn": seconds, "sample": 0.0, "probe": 0.0},
        device={"platform": "cpu", "kind": "cpu", "count": 1, "processes": peers().size},
        versions=versions(),
        _run=None,
        checks=Checks([EXACT_VALUE]),
        key=(int(words[0]), int(words[1])),
        holds=solved.holds,
        threshold=query.threshold,
        infinite=solved.value.middle.is_infinite(),
    )


def infinite_estimate(reason: str, query: Query, wishes: Wishes) -> Estimate:
    """For a sum that a sampler has shown to be infinite."""
    found = solved_estimate(Solved(exactly(math.inf), math.inf, None, 0, 0.0, []), query, wishes, 0.0)
    return replace(found, reason=reason, method=wishes.method if isinstance(wishes.method, str) else found.method)


def unanswered(wishes: Wishes) -> Estimate:
    """For a run that was cut off in a step that cannot be interrupted."""
    warning = (
        "The time ran out in a step that cannot be interrupted, such as compiling, so nothing is known of the answer. "
        "Raise --time-limit."
    )
    unknown = Solved(Enclosure(ZERO, ZERO, INFINITY), -math.inf, None, 0, 0.0, [warning])
    found = solved_estimate(unknown, Query(constant(0.0), {}), wishes, 0.0)
    found = replace(found, method=str(wishes.method), reason=None, stopped_by="time_limit", interval_kind=None)
    diagnostics = dict.fromkeys(found.diagnostics) | {"effective_sample_size": 0.0}
    moments = dict.fromkeys(found.relative_moments, math.nan)
    return replace(
        found,
        exact=None,
        checks=Checks(),
        rel_error_per_path=math.nan,
        relative_moments=moments,
        diagnostics=diagnostics,
    )
