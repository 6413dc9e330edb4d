"""The examples of the papers on robustness and efficiency."""

from collections.abc import Iterator
from typing import Any

from jaxrare.api.estimate import estimate
from jaxrare.api.exact import exact
from jaxrare.asymptotics.certify import certify
from jaxrare.papers.common import CYCLE, Row, Setting, Table, example, outcome

# L'Ecuyer, Blanchet, Tuffin and Glynn (2007): Examples 2.23 and 5.8, and the walks of section 4.

# The proposal, and what the paper says of it.
_ORDERS: dict[str, tuple[dict[str, Any], dict[str, bool]]] = {
    "2.23, as tabulated": (
        {"proposal": example("third-moment-tabulated.pm")},
        {"VRE": True, "VRCM-2.9": True, "VRCM-3": False, "BRM-3": True, "BRM-4": False},
    ),
    "2.23, mended": ({"proposal": example("third-moment-mended.pm")}, {"VRCM-3": True, "VRCM-4": True}),
    "5.8": ({"method": "sfb"}, {"BRM-3": True, "BNA": True, "BRM-4": False, "BRM-2 of S^2": False}),
}
# P(delay > x) for `mg1-delay`, computed numerically and apart from this package.
_DELAYS = {
    10: 0.03735684736596415,
    100: 0.0010448043714719035,
    1000: 3.1765127687992e-05,
    10_000: 1.0004500184161271e-06,
}


def moment_orders(setting: Setting) -> Iterator[Table]:
    model = example("third-moment.pm")
    for name, (scheme, published) in _ORDERS.items():
        found, rows = certify(model, CYCLE, rarity="eps", moments=[2.9], **scheme), []
        first, second = (exact(model, CYCLE, const={"eps": eps}, **scheme).moments for eps in (1e-3, 1e-4))
        for k in first:
            slope = round(first[k].log10_value - second[k].log10_value, 2)
            rows.append(Row(f"order s_{k}", None, slope, found.orders[str(k)]))
        for property, claim in published.items():
            path = f"broken by {' -> '.join(found.witnesses[property].path)}" if property in found.witnesses else ""
            rows.append(Row(property, claim, None, found.holds[property], path))
        yield Table(f"Example {name}. The exact orders are the slopes of exact moments", rows)


def light_tails(setting: Setting) -> Iterator[Table]:
    rows = []
    for n in setting.some([25, 100, 400]):
        for method, claim in (("twist", "grows"), ("state-dependent", "bounded")):
            run = estimate(
                "gaussian-walk", const={"n": n}, method=method, paths=setting.size(10**6, 20_000), key=setting.key()
            )
            known: Any = run.exact
            error = known["rel_error_per_path"]
            rows.append(Row(f"n {n}, {method}", None, known["value"], run.estimate, outcome(run)))
            rows.append(Row("  relative moment 2", claim, error and 1 + error**2, run.relative_moments[2]))
            rows.append(Row("  relative moment 4", claim, None, run.relative_moments[4]))
    yield Table("Sections 4.2 and 4.3: the mean of n Gaussian steps is at least 1", rows)
    runs = {
        method: estimate("two-targets", method=method, paths=10**5, max_states=0, key=setting.key())
        for method in ("twist", "mixture")
    }
    rows = [Row(method, None, exact("two-targets").value, run.estimate, outcome(run)) for method, run in runs.items()]
    yield Table("Section 4.4: a target that is not convex", rows)


def heavy_tails(setting: Setting) -> Iterator[Table]:
    rows = []
    for x in [100] if setting.quick else _DELAYS:
        samplers: dict[str, Any] = {"refined": {}, "as published": {"method": "blanchet-glynn"}}
        if x <= 100:
            samplers["Example 4.9"] = {"method": "blanchet-glynn", "options": {"ceiling": x**0.5}}
        for name, chosen in samplers.items():
            run = estimate("mg1-delay", const={"x": x}, paths=setting.size(2000, 500), key=setting.key(), **chosen)
            note = f"{outcome(run)}; error per path {run.rel_error_per_path:.2g}"
            rows.append(Row(f"x {x}, {name}", None, _DELAYS[x], run.estimate, note))
    yield Table("Section 4.5: the delay in an M/G/1 queue exceeds x", rows)


# Cancela, Rubino and Tuffin (2005): the estimator that skips networks with a working path.


def skipping(setting: Setting) -> Iterator[Table]:
    rows = []
    for q in setting.some(10.0**-decades for decades in range(1, 7)):
        paths = setting.size(10**6, 10**5)
        run: Any = estimate("dodecahedron", const={"q": q}, method="disjoint-paths", paths=paths, key=setting.key())
        rows += [
            Row(f"q {q:g}", None, run.exact["value"], run.estimate, outcome(run)),
            Row(
                "  error per virtual path", "grows", (1 / run.exact["value"] - 1) ** 0.5, run.rel_error_per_virtual_path
            ),
            Row("  efficiency per network built", "bounded", None, run.rel_error_per_path**-2),
            Row("  virtual paths", None, None, float(run.virtual_paths)),
        ]
    yield Table("Theorem 1 on the dodecahedron. The paper has no numerical example", rows)
