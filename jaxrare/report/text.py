"""Results as plain text."""

import inspect
import math
import textwrap
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxrare.api.estimate_result import Estimate
    from jaxrare.api.exact import Exact
    from jaxrare.api.listing import Listing
    from jaxrare.asymptotics.certify import Certificate
    from jaxrare.asymptotics.robustness import Robustness
    from jaxrare.families.fault_trees.solvers.causes import Causes
    from jaxrare.families.markov.models.chain import Chain
    from jaxrare.families.model import Family
    from jaxrare.papers.benchmark import Benchmark
    from jaxrare.papers.reproduce import Reproduction

_WIDTH, _FEW = 100, 5


def power_of_ten(log10_value: float, digits: int = 6) -> str:
    from jaxrare.numerics.logs import LN10, scientific

    return scientific(log10_value * LN10, digits)


def number_text(value: float, log10_value: float, digits: int) -> str:
    """A result may be negative, or undefined."""
    if math.isnan(value):
        return "undefined"
    return f"{value:.{digits}g}" if math.isnan(log10_value) else power_of_ten(log10_value, digits)


def printable(text: str) -> str:
    """A model's text may hold anything, a terminal's control codes included."""
    return "".join(each if each.isprintable() else "?" for each in text)


def truth_text(result: "Estimate | Exact") -> str | None:
    """None for a property that is no condition."""
    is_undecided = result.holds is None and result.threshold is not None
    return "undecided" if is_undecided else None if result.holds is None else str(result.holds).lower()


def _truth(result: "Estimate | Exact") -> list[tuple[str, str]]:
    against = f" ({result.threshold.relation} {result.threshold.bound:g})" if result.threshold else ""
    return [("holds", f"{truth}{against}")] if (truth := truth_text(result)) else []


def figure_text(value: float | None, form: str = ".3g") -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def fields_text(fields: Sequence[tuple[str, str]], warnings: Sequence[str] = ()) -> str:
    rows = [*fields, *(("warning", warning) for warning in warnings)]
    indent = max(len(name) for name, _ in rows) + 2
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False, break_long_words=False
    )
    return "\n".join(wrapper.fill(name.ljust(indent) + printable(" ".join(text.splitlines()))) for name, text in rows)


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def estimate_fields(result: "Estimate") -> list[tuple[str, str]]:
    # Enough digits to tell the ends of the interval apart.
    digits = min(max(3 - math.floor(math.log10(result.rel_error)), 4), 12) if 0 < result.rel_error < 1 else 4
    low, high = (number_text(*end, digits) for end in zip(result.interval, result.log10_interval, strict=True))
    width = f" (+/-{100 * result.rel_error:.2g}%)" if 0 < result.rel_error < 1 else ""
    learned = f", {len(result.history)} iterations" if result.history else ""
    fields = [
        ("estimate", number_text(result.estimate, result.log10_estimate, digits)),
        (f"{100 * result.confidence:g}% interval", f"[{low}, {high}]{width}"),
        *_truth(result),
        ("verdict", result.verdict + " (partial)" * result.partial),
        ("checks", _checks(result)),
        *_coverage(result),
        ("method", f"{result.method}{learned}" + (f". {result.reason}" if result.reason else "")),
    ]
    if result.interval_kind == "solver":
        return [*fields, ("states", f"{result.states_enumerated:,}"), *_network_size(result), *_causes(result.causes)]
    fields.append(("paths", f"{_draws(result)}, {result.truncated:,} truncated, {result.steps:,} steps"))
    fields.append(("error per path", figure_text(result.rel_error_per_path)))
    for part in result.parts:
        found = f"{number_text(part.estimate, part.log10_estimate, 4)}, {part.verdict}, by {part.method}"
        fields.append(("part", f"{printable(part.property)}: {found}"))
    fields += _network_size(result)
    if result.virtual_paths:
        count = power_of_ten(math.log10(result.virtual_paths), 4)
        fields.append(("virtual paths", f"{count}, with an error per path of {result.rel_error_per_virtual_path:.3g}"))
    if result.exact and (log10_value := result.exact["log10_value"]) is not None:
        value, error = power_of_ten(log10_value, max(digits, 8)), result.exact["rel_error_per_path"]
        inside = result.log10_interval[0] <= log10_value <= result.log10_interval[1]
        value += "" if inside else " (outside the interval)"
        fields.append(("exact", value + ("" if error is None else f", with an error per path of {error:.3g}")))
    for name, each in (result.sensitivities or {}).items():
        slope, elastic = (
            f"{figure_text(middle, '.5g')} [{figure_text(low, '.5g')}, {figure_text(high, '.5g')}]"
            for middle, (low, high) in ((each.derivative, each.interval), (each.elasticity, each.elasticity_interval))
        )
        fields.append((f"d/d {name}", f"{slope}; elasticity {elastic}"))
    fields += _causes(result.causes) + _regions(result)
    return [*fields, ("seconds", ", ".join(f"{name} {seconds:.2f}" for name, seconds in result.seconds.items()))]


def _causes(causes: "Causes | None") -> list[tuple[str, str]]:
    """The first few. The JSON has the rest."""
    if causes is None:
        return []
    when = "in the long run" if causes.time == math.inf else f"at time {causes.time:g}"
    ways = [
        f"{100 * way.share:.3g}% ({power_of_ten(way.log10_probability, 3)}): {', '.join(way.events) or 'at once'}"
        for way in causes.ways[:_FEW]
    ]
    events = [
        f"{name} {each.elasticity:.3g}" + (f"+/-{2 * each.error:.1g}" if each.error > 5e-4 else "")
        for name, each in list(causes.importance.items())[: 2 * _FEW]
    ]
    return [
        ("causes", f"of the {causes.of} {when}"),
        *(("ways to fail" * (rank == 0), way) for rank, way in enumerate(ways)),
        ("elasticities", ", ".join(events) + ", ..." * (len(causes.importance) > len(events))),
    ]


def _regions(result: "Estimate") -> list[tuple[str, str]]:
    """The first few, each by its inputs that are farthest out. The JSON has the rest."""
    if result.reliability_index is None:
        return []
    fields = [("reliability index", f"{result.reliability_index:.4g}")]
    for region in (result.regions or [])[:_FEW]:
        farthest = sorted(range(len(region.normals)), key=lambda place: -abs(region.normals[place]))[: _FEW + 1]
        point = list(region.point.items())
        where = ", ".join(f"{point[place][0]} = {point[place][1]:.4g}" for place in sorted(farthest))
        more = ", ..." * (len(point) > len(farthest))
        fields.append(("region", f"{region.share:.0%}, index {region.reliability_index:.4g}, at {where}{more}"))
    return fields


def _network_size(result: "Estimate | Exact") -> list[tuple[str, str]]:
    return [] if result.nodes is None else [("network", f"{result.nodes:,} nodes, {result.links:,} links")]


def _draws(result: "Estimate") -> str:
    if result.repetitions is None:
        return f"{result.paths:,}: {result.hits:,} hits"
    reached = "all" if result.hits == result.repetitions else f"{result.hits:,}"
    return f"{result.paths:,} started in {result.repetitions:,} repetitions, {reached} of which reached the target"


def _coverage(result: "Estimate") -> list[tuple[str, str]]:
    """The JSON has each condition, and the warnings name those that are open."""
    counts = Counter(each.status for each in result.coverage)
    return (
        [("conditions", ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items())))] if counts else []
    )


def _checks(result: "Estimate") -> str:
    ran = ", ".join(result.checks.ran) or "none"
    return f"{ran}; could not run: {', '.join(result.checks.not_run)}" if result.checks.not_run else ran


def exact_text(result: "Exact") -> str:
    fields = [
        ("value", number_text(result.value, result.log10_value, 12)),
        *_truth(result),
        ("states", f"{result.states:,}"),
        *_network_size(result),
        *_causes(result.causes),
    ]
    if result.rel_error_per_path is not None:
        fields.append(("error per path", figure_text(result.rel_error_per_path, ".6g")))
    for order, moment in result.moments.items():
        relative = f"{power_of_ten(moment.log10_value)}, relative {power_of_ten(moment.log10_relative)}"
        fields.append((f"moment {order:g}", "diverges" if moment.diverges else relative))
    return fields_text(fields, result.warnings)


def _order(order: float) -> str:
    return "diverges" if order == -math.inf else "undecided" if math.isnan(order) else f"{order:g}"


def certificate_text(result: "Certificate") -> str:
    name, fields = result.rarity, []
    for answer, heading in ((True, "holds"), (False, "fails"), (None, "undecided")):
        if names := [property for property, holds in result.holds.items() if holds is answer]:
            fields.append((heading, ", ".join(names)))
    broken: dict[str, list[str]] = {}
    for property, witness in result.witnesses.items():
        route = " -> ".join(witness.path)
        if witness.cycle:
            route += f", then round and round {' -> '.join(witness.cycle)}, which gains weight. One turn"
        else:
            route += ", a hit. It" if witness.hits else ", a miss. It"
        orders = f"{name}^{witness.model_order:g} in the model and {name}^{witness.proposal_order:g} in the proposal"
        broken.setdefault(f"{route} has a probability of order {orders}.", []).append(property)
    for text, properties in broken.items():
        fields += [("path against", ", ".join(properties)), ("", text)]
    orders_table = table([["k", *result.orders], ["s_k", *map(_order, result.orders.values())]])
    variance = "" if result.variance_order == math.inf else f"; the variance's order is {_order(result.variance_order)}"
    return f"E[Y^k] has the order {name}^s_k{variance}\n\n{orders_table}\n\n{fields_text(fields, result.warnings)}"


def robustness_text(result: "Robustness") -> str:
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


def reproduction_text(result: "Reproduction") -> str:
    def cell(value: float | str | None) -> str:
        return (
            "-" if value is None else str(value).lower() if isinstance(value, bool | str) else figure_text(value, ".6g")
        )

    parts = [textwrap.fill(result.source, _WIDTH) + "\nQuick mode: fewer cases and paths." * result.quick]
    for each in result.tables:
        figures = table(
            [["paper", "exact", "ours"], *([cell(x) for x in (r.paper, r.exact, r.ours)] for r in each.rows)]
        )
        cases, notes = ["", *(row.case for row in each.rows)], ["", *(row.note for row in each.rows)]
        lines = zip(cases, figures.splitlines(), notes, strict=True)
        width = max(map(len, cases))
        parts.append("\n".join([each.title, *(f"{a.ljust(width)}  {b}  {c}".rstrip() for a, b, c in lines)]))
    return "\n\n".join(parts)


def experiments_text(experiments: dict[str, Any]) -> str:
    return fields_text([(name, source) for name, (source, _) in experiments.items()])


def benchmark_text(result: "Benchmark") -> str:
    rows = [["case", "million steps/s", "compile, s", "estimate / exact"]]
    rows += [
        [x.name, f"{x.steps_per_second / 1e6:.4g}", f"{x.compile_seconds:.1f}", f"{x.ratio:.4f}"] for x in result.cases
    ]
    about = [(name, str(value)) for name, value in (result.hardware | result.versions).items()]
    wrong = [f"The estimate of {x.name!r} is wrong, so its speed means nothing." for x in result.cases if not x.right]
    return f"{fields_text(about, wrong)}\n\n{table(rows)}"


def models_text(models: Mapping[str, "Callable[..., Chain | Family]"]) -> str:
    def describe(name: str, build: "Callable[..., Chain | Family]") -> str:
        constants = ",".join(f"{p.name}={p.default}" for p in inspect.signature(build).parameters.values())
        return fields_text(
            [(name, inspect.getdoc(build) or ""), ("constants", constants), ("question", str(build().question))]
        )

    return "\n\n".join(describe(*model) for model in models.items())


def methods_text(listing: "Listing") -> str:
    def described(summary: str, options: Mapping[str, object]) -> str:
        defaults = [
            name if value is None or value == math.inf else f"{name}={_default(value)}"
            for name, value in options.items()
        ]
        return f"{summary} Options: {', '.join(defaults)}." if options else summary

    return "\n\n".join(
        f"For {models}\n"
        + fields_text([(name, described(each.summary, each.options)) for name, each in methods.items()])
        for models, methods in listing.methods.items()
    )


def _default(value: object) -> str:
    return ("on" if value else "off") if isinstance(value, bool) else str(value)
