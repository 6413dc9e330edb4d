"""A sweep of a constant, and the evidence that it gives for each robustness property."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxrare.api.choosing import MethodChoice, answer, job_for, method_with_weights, planner_for
from jaxrare.api.load import Constants, ModelSource, load, source_of
from jaxrare.asymptotics import evidence
from jaxrare.asymptotics.evidence import CONTRADICTED, UNDECIDED, Evidence, Point, Reading
from jaxrare.families.family import plan_for
from jaxrare.families.markov.analysis.listing import DEFAULT_MAX_STATES
from jaxrare.families.markov.readers.questions import Question
from jaxrare.families.markov.solvers.moments import real_orders
from jaxrare.families.table import AUTO
from jaxrare.hardware.clock import Clock
from jaxrare.methods.plan import MAX_WEIGHTS, Run
from jaxrare.numerics.logs import LN10, exp, log, log_abs_expm1
from jaxrare.numerics.streams import Key, fold_in, key_data_of
from jaxrare.paths.runner import Settings
from jaxrare.report.text import fields_text, figure_text, power_of_ten, preformatted, table
from jaxrare.runtime.budget import NO_LIMIT
from jaxrare.runtime.errors import InputError, LimitError, number_between, refuse_tracing, unknown, whole_number
from jaxrare.runtime.files import PathLike, make_folder, write_png
from jaxrare.runtime.options import Options
from jaxrare.runtime.peers import together
from jaxrare.runtime.progress import progress_bar
from jaxrare.runtime.report import Report
from jaxrare.studies.grid import one_constant
from jaxrare.trust import metrics
from jaxrare.trust.checks import OK
from jaxrare.trust.metrics import rise_then_drop, uniformity
from jaxrare.trust.request import IntervalChoice, Request
from jaxrare.trust.stopping import stopping

CAVEAT = "A finite sweep is evidence, never proof. For a finite chain, `certify` gives a proof."
_REJECTING = 0.001


@dataclass(frozen=True)
class Robustness(Report):
    """`points` go from the least rare to the rarest. `evidence` is "supported", "contradicted" or "undecided"."""

    swept: str
    points: list[Point]
    evidence: dict[str, str]
    reasons: dict[str, str]
    rise_then_drop: float | None
    warnings: list[str]
    caveat: str = CAVEAT

    def figure(self, name: str, *, size: tuple[float, float] | None = None, axes: Any = None) -> Any:
        """The one named "relative_error" or "coverage", in a new Matplotlib figure of this `size` in inches, or on
        your `axes`.
        """
        from jaxrare.asymptotics.figures import drawings
        from jaxrare.report.axes import Canvas, drawn

        return drawn(drawings(self.swept, self.points), name, Canvas(size, axes))

    def plot(self, folder: PathLike) -> list[Path]:
        """Draw the relative error and the coverage functions as PNG files in `folder`, and return their paths."""
        from jaxrare.asymptotics.figures import drawings

        make_folder(Path(folder))
        return [write_png(self.figure(name), Path(folder, f"{name}.png")) for name in drawings(self.swept, self.points)]

    def __str__(self) -> str:
        return robustness_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return preformatted(str(self))


def robustness(
    model: ModelSource,
    question: Question | Sequence[Hashable] = None,
    *,
    sweep: Mapping[str, Sequence[float]],
    key: Key,
    const: Constants = None,
    properties: PathLike | None = None,
    type: str | None = None,
    method: MethodChoice = AUTO,
    options: Options = None,
    proposal: object = None,
    paths: int = 100_000,
    blocks: int = 100,
    moments: Sequence[float] = (),
    work: str = "steps",
    exact_values: Sequence[float] | None = None,
    max_states: int = DEFAULT_MAX_STATES,
    progress: bool = False,
) -> Robustness:
    """Estimate at each value of a constant, and weigh the evidence for BRE, BRM-k, LE-k, VRCM-k, BNA and
    bounded relative efficiency.

    Args:
        sweep: one constant's name and its values; a trend needs three or more.
        proposal: as for `estimate`, or a function from the swept value to that.
        paths, blocks: the paths at each value, and the samples that they are cut into for the coverage function.
        moments: further real k, beside 2, 3 and 4.
        work: "steps" or "seconds", for the efficiency.
        exact_values: one for each swept value, for the coverage function where jaxrare cannot solve the model.

    The other arguments are those of `study`.
    """
    refuse_tracing()
    constants, source, key_data = dict(const or {}), source_of(model), np.asarray(key_data_of(key))
    name, values = one_constant(sweep, constants)
    orders, paths = sorted({2, 3, 4, *real_orders(moments)} - {1}), whole_number("paths", paths, 4, MAX_WEIGHTS)
    blocks = min(whole_number("blocks", blocks, 2), paths // 2)
    if work not in ("steps", "seconds"):
        raise unknown("measure of work", str(work), ("steps", "seconds"))
    if exact_values is not None and len(exact_values) != len(values):
        raise InputError(f"exact_values needs a value for each of the {len(values)} values of {name}.")
    given = (
        [None] * len(values) if exact_values is None else [number_between("An exact value", x) for x in exact_values]
    )
    models = [load(source, const=constants | {name: value}, properties=properties, type=type) for value in values]
    points = []
    with progress_bar(progress) as show:
        for value, loaded, known in zip(values, models, given, strict=True):
            keyed = fold_in(key_data, np.array(float(value)).view(np.uint64))
            given_proposal = proposal(value) if callable(proposal) else proposal
            job = job_for(loaded, question, given_proposal, max_states, NO_LIMIT, keyed)
            request = Request(stopping(paths, None, None), IntervalChoice(0.95), Settings(), Clock())
            chosen = method_with_weights(job, method)
            with together():
                run = answer(plan_for(planner_for(job, chosen, options), job), job.question, keyed, request)
            if (sample := run.outcome.sample).paths == 0:
                raise InputError(
                    f"At {name}={value:g} the answer is exactly {exp(sample.log_mean):g}; leave that value out."
                )
            points.append(_point(run, constants | {name: value}, orders, blocks, work, known))
            show(f"{name}={value:g}", len(points) / len(values))
    return _weighed(name, _by_rarity(name, points), orders)


def _point(run: Run, const: dict, orders: list[float], blocks: int, work: str, known: float | None) -> Point:
    outcome, sample = run.outcome, run.outcome.sample
    logs, ratios, steps = run.weights(sample.paths)
    effort = steps if work == "steps" else outcome.seconds["sample"] / sample.paths
    found = {f"relative_moment_{k:g}": metrics.relative_moment(logs, k, log=True) for k in orders}
    found |= {f"centred_moment_{k:g}": metrics.centred_moment(logs, k, log=True) for k in orders}
    found |= {f"log_efficiency_{k:g}": metrics.log_efficiency(logs, k, log=True) for k in orders}
    for plain in (metrics.berry_esseen, metrics.variance_error, metrics.effective_sample_size, metrics.tail_index):
        found[plain.__name__] = plain(logs, log=True)
    for costed in (metrics.relative_efficiency, metrics.work_log_efficiency):
        found[costed.__name__] = costed(logs, effort, log=True)
    # A user's draws need not be likelihood ratios.
    no_ratios = metrics.Metric(np.array(math.nan), np.array(math.nan))
    found["mean_likelihood_ratio"] = (
        no_ratios if np.isnan(ratios[0]) else metrics.mean_likelihood_ratio(ratios, log=True)
    )
    found["work"] = metrics.Metric(np.mean(effort), np.std(effort) / math.sqrt(sample.paths))
    log_exact = outcome.known.log_value if known is None else math.log(known)
    levels = coverage = None
    if log_exact is not None and not sample.rel_error < 1e-9:
        levels = metrics.coverage_levels(logs[: len(logs) // blocks * blocks].reshape(blocks, -1), log_exact, log=True)
        coverage = {"at_95": float(np.mean(levels <= 0.95)), **uniformity(levels)._asdict()}
    return Point(
        const,
        exp(sample.log_mean),
        sample.log_mean / LN10,
        None if log_exact is None else log_exact / LN10,
        sample.rel_error,
        outcome.verdict,
        outcome.warnings,
        {name: {"value": float(x.value), "standard_error": float(x.standard_error)} for name, x in found.items()},
        _exact_moments(run, orders),
        coverage,
        levels,
    )


def _exact_moments(run: Run, orders: list[float]) -> dict[str, float]:
    known = run.outcome.known
    if known.log_value is None or known.rel_error is None or known.lost:
        return {}
    found = {"2": float(np.logaddexp(0, 2 * log(known.rel_error))) / LN10}
    try:
        for k in (k for k in orders if k != 2):
            if (moment := run.details.log_moment(k)) is not None:
                found[f"{k:g}"] = max(moment - k * known.log_value, 0) / LN10
    except LimitError:
        pass
    return found


def _rarity(point: Point) -> float:
    return -LN10 * (point.log10_estimate if point.log10_exact is None else point.log10_exact)


def _by_rarity(name: str, points: list[Point]) -> list[Point]:
    """In the order of the constant, since the estimates that are wrong could be out of order."""
    points = sorted(points, key=lambda point: point.const[name])
    return points if _rarity(points[0]) <= _rarity(points[-1]) else points[::-1]


def _sampled(point: Point, metric: str, power: int = 1) -> Reading:
    value, error = point.metrics[metric].values()
    spread = error / value if 0 < value < math.inf else math.inf
    return Reading(_rarity(point), power * float(log(value)), spread, point.verdict == OK)


def _reading(point: Point, kind: str, k: float) -> Reading:
    """From the exact moments where they are known."""
    exact = {float(order): LN10 * value for order, value in point.log10_exact_moments.items()}
    variance = float(log_abs_expm1(np.array(exact.get(2, math.nan))))
    if kind == "relative_moment" and k in exact:
        value = exact[k]
    elif kind == "centred_moment" and k in exact:
        # It vanishes just when the relative moment tends to 1 (Proposition 2.19).
        value = float(log_abs_expm1(np.array(exact[k])))
    elif kind == "berry_esseen" and 3 in exact and variance > math.log(0.01):
        # With σ no smaller than γ, the third moment is bounded with the centred one.
        value = math.inf if exact[3] == math.inf else exact[3] - 1.5 * variance
    elif kind == "relative_efficiency" and variance > -25:
        work = _sampled(point, "work")
        return Reading(work.rarity, variance + work.log_value, work.error, True)
    elif kind in ("berry_esseen", "relative_efficiency"):
        return _sampled(point, kind, 1 if kind == "berry_esseen" else -1)
    else:
        return _sampled(point, f"{kind}_{k:g}")
    return Reading(_rarity(point), value, 0.0, True)


def _weighed(name: str, points: list[Point], orders: list[float]) -> Robustness:
    found: dict[str, Evidence] = {}

    def weigh(property: str, subject: str, rule: Any, kind: str, k: float = 2) -> None:
        answer, why = rule([_reading(point, kind, k) for point in points])
        found[property] = Evidence(answer, f"{subject} {why}.")

    for k in orders:
        weigh("BRE" if k == 2 else f"BRM-{k:g}", f"m{k:g}", evidence.bounded, "relative_moment", k)
    for k in orders:
        weigh(f"LE-{k:g}", f"m{k:g}", lambda x, k=k: evidence.subexponential(x, k), "relative_moment", k)
    for k in orders:
        weigh("VRE" if k == 2 else f"VRCM-{k:g}", "The centred moment", evidence.vanishing, "centred_moment", k)
    weigh("BNA", "The Berry-Esseen ratio", evidence.bounded, "berry_esseen")
    weigh(
        "bounded relative efficiency", "The relative variance times the work", evidence.bounded, "relative_efficiency"
    )

    drop, warnings = rise_then_drop([point.rel_error_per_path for point in points]), []
    if drop is not None:
        warnings.append(
            f"The observed relative error rises, then drops at {name}={points[drop].const[name]:g} and stays level: "
            "the samples have stopped meeting paths that matter. Distrust the estimates from there on, and try "
            "another method."
        )
        if found["BRE"].answer == UNDECIDED:
            found["BRE"] = Evidence(CONTRADICTED, "The observed relative error rises, then drops.")
    for stronger in (property for property in found if property.startswith(("BRM", "VR"))):
        needs_bre = stronger == "VRE" or float(stronger.partition("-")[2]) > 2
        if needs_bre and found["BRE"].answer == CONTRADICTED and found[stronger].answer == UNDECIDED:
            found[stronger] = Evidence(CONTRADICTED, "It would imply BRE.")
    if rejected := [point for point in points if point.coverage and point.coverage["p_value"] < _REJECTING]:
        warnings.append(
            f"The coverage function is not uniform at {name}={', '.join(f'{x.const[name]:g}' for x in rejected)}: "
            "normal intervals from one block of paths do not hold their level. Use more paths or another method."
        )
    if doubted := sum(point.verdict != OK for point in points):
        warnings.append(
            f"{doubted} of {len(points)} runs were not ok, and their samples were left out. See their warnings."
        )
    answers, reasons = ({property: each[part] for property, each in found.items()} for part in range(2))
    return Robustness(name, points, answers, reasons, None if drop is None else points[drop].const[name], warnings)


def robustness_text(result: Robustness) -> str:
    shown = {"relative_moment_2": "m2", "relative_moment_4": "m4", "berry_esseen": "Berry-Esseen", "tail_index": "tail"}
    rows = [[result.swept, "estimate", "exact", *shown.values(), "coverage", "verdict"]]
    for point in result.points:
        metrics = (point.metrics[metric].values() for metric in shown)
        rows.append(
            [
                f"{point.const[result.swept]:.4g}",
                power_of_ten(point.log10_estimate, 4),
                "-" if point.log10_exact is None else power_of_ten(point.log10_exact, 4),
                *("-" if math.isnan(value) else f"{value:.3g}+/-{error:.1g}" for value, error in metrics),
                figure_text(point.coverage["at_95"] if point.coverage else None, ".0%"),
                point.verdict,
            ]
        )
    fields = [(name, f"{answer}: {result.reasons[name]}") for name, answer in result.evidence.items()]
    return f"{table(rows)}\n\n{fields_text(fields, result.warnings)}\n\n{result.caveat}"
