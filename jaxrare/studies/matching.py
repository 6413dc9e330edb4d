"""Where a saved study's runs belong in the one that is being run, or why they do not."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrare.runtime.errors import InputError
from jaxrare.studies.grid import Grid

Design = dict[str, Any]
# What may differ between a study and its extension. The fingerprints stand for the model, wherever its file lies.
_BY_POINT = ("model", "sweep", "fingerprints", "replications", "method", "options", "variants", "code")


def variants_of(design: Design) -> list[dict[str, Any]]:
    """The method and its options, for each of the grid's variants."""
    return design.get("variants") or [{"method": design["method"], "options": design["options"]}]


def places_in(mine: Design, theirs: Design, path: Path) -> np.ndarray:
    """For each of their points, my row."""
    grid, other = Grid(mine["sweep"]), Grid(theirs["sweep"])
    different = [name for name, value in mine.items() if name not in _BY_POINT and theirs.get(name) != value]
    # A run's key is made from the swept constants, so those cannot change.
    different += ["the swept constant"] * (set(grid.constants) != set(other.constants))
    rows = {frozenset(model.items()): number for number, model in enumerate(grid.models)}
    models = [rows.get(frozenset(model.items())) for model in other.models]
    for number, match in enumerate(models):
        if match is not None:
            different += ["the model"] * (mine["fingerprints"][match] != theirs["fingerprints"][number])
            different += ["the model's code or data"] * _model_differs(mine, theirs, match, number)
    variants = []
    for number in range(len(other.variants)):
        match, faults = _nearest_variant(mine, theirs, number)
        variants.append(match)
        different += faults
    if different:
        raise InputError(
            f"{path} holds another study (it differs in {', '.join(dict.fromkeys(different))}), and was left as it "
            "is. Choose a new or empty folder."
        )
    if None in models or None in variants or theirs["replications"] > mine["replications"]:
        values = "; ".join(_listed(name, labels, len(other.sweep) > 1) for name, labels in other.sweep.items())
        raise InputError(
            f"{path} holds another study, with runs that this one lacks, and was left as it is. "
            f"To extend it, keep its values ({values}) and at least its {theirs['replications']:,} replications."
        )
    return np.array([grid.rows[models[model], variants[variant]] for model, variant in other.parts])


def _listed(name: str, labels: Sequence[object], named: bool) -> str:
    return f"{name}=" * named + ",".join(map(str, labels[:20])) + ",..." * (len(labels) > 20)


def _nearest_variant(mine: Design, theirs: Design, number: int) -> tuple[int | None, list[str]]:
    """Among mine with the same labels, and how it differs. A factor that only one study sweeps has no say in that."""
    labels, settings = Grid(theirs["sweep"]).variants[number], variants_of(theirs)[number]
    found = []
    for match, (my_labels, my_settings) in enumerate(zip(Grid(mine["sweep"]).variants, variants_of(mine), strict=True)):
        if all(my_labels.get(name, label) == label for name, label in labels.items()):
            faults = [name for name in ("method", "options") if my_settings[name] != settings[name]]
            found.append(
                (match, faults or ["the method's code"] * _code_differs(mine, theirs, "methods", match, number))
            )
    return min(found, key=lambda each: len(each[1]), default=(None, []))


def _model_differs(mine: Design, theirs: Design, match: int, number: int) -> bool:
    """By what it computes. Under another version of JAX only its code can be compared."""
    code, other = mine["code"], theirs.get("code") or {}
    if code["jax"] == other.get("jax"):
        return bool(code["computations"][match] != other["computations"][number])
    return _code_differs(mine, theirs, "models", match, number)


def _code_differs(mine: Design, theirs: Design, kind: str, match: int, number: int) -> bool:
    """Digests compare only within one version of Python, and a study of format 1 may have none."""
    code, other = mine.get("code"), theirs.get("code")
    return bool(code and other and code["python"] == other["python"] and code[kind][match] != other[kind][number])


def restricted(design: Design, rows: np.ndarray) -> tuple[Design, np.ndarray]:
    """The design with only the levels that these `rows` have, and their rows in it."""
    grid = Grid(design["sweep"])
    places = np.unravel_index(rows, grid.shape)
    kept, new_places = zip(*(np.unique(place, return_inverse=True) for place in places), strict=True)
    sweep = {
        name: [labels[each] for each in used] for (name, labels), used in zip(grid.sweep.items(), kept, strict=True)
    }
    old_rows = np.ravel_multi_index(np.ix_(*kept), grid.shape).ravel()
    layout = old_rows[Grid(sweep).rows]
    models, variants = [grid.parts[row][0] for row in layout[:, 0]], [grid.parts[row][1] for row in layout[0]]
    smaller = design | {"sweep": sweep, "fingerprints": [design["fingerprints"][each] for each in models]}
    if "variants" in design:
        smaller["variants"] = [design["variants"][each] for each in variants]
    if code := design.get("code"):
        digests = {
            "models": [code["models"][each] for each in models],
            "methods": [code["methods"][each] for each in variants],
        }
        digests["computations"] = [code["computations"][each] for each in models]
        smaller["code"] = code | digests
    return smaller, np.ravel_multi_index(new_places, [len(used) for used in kept])
