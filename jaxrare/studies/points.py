"""The job and the method at each point of a study."""

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxrare.api.choosing import MethodChoice, is_built_in, method_to_study, planner_for
from jaxrare.families.family import family_of, users_programs
from jaxrare.families.static.jaxprs import numbers_in
from jaxrare.methods.planner import AnyJob, Planner
from jaxrare.numerics.streams import fold_in
from jaxrare.runtime.user_code import PYTHON, code_digest
from jaxrare.studies.grid import OPTION, Grid, Label, Setting
from jaxrare.studies.text import METHOD, setting_text


class Points:
    """`job_of` takes the swept constants and a key. A `shared` key serves every model."""

    def __init__(
        self,
        grid: Grid,
        levels: Mapping[str, Mapping[Label, Any]],
        job_of: Callable[[Setting, np.ndarray], AnyJob],
        key_data: np.ndarray,
        shared: bool,
        method: MethodChoice,
        options: Mapping[str, object],
    ) -> None:
        self.grid, self._job_of, self._key_data, self._shared = grid, job_of, key_data, shared
        self.first = self.job(0)
        self._choices = []
        for variant in grid.variants:
            swept = {name: levels[name][label] for name, label in variant.items()}
            chosen = method_to_study(self.first, swept.pop(METHOD, method))
            self._choices.append((chosen, {**options, **{name.removeprefix(OPTION): x for name, x in swept.items()}}))
        self.planners = [planner_for(self.first, *choice) for choice in self._choices]

    def job(self, model: int) -> AnyJob:
        """Its key comes from the constants' values alone. So methods and options share their random numbers, and
        adding or reordering levels changes no run.
        """
        constants, key_data = self.grid.models[model], self._key_data
        for _, value in [] if self._shared else sorted(constants.items()):
            key_data = fold_in(key_data, np.array(float(value)).view(np.uint64))
        return self._job_of(constants, key_data)

    def planner(self, job: AnyJob, variant: int) -> Planner[AnyJob]:
        method, options = self._choices[variant]
        # A constant can decide the family, and with it what a name means.
        return planner_for(job, method, options) if is_built_in(method) else self.planners[variant]

    def where(self, model: int) -> str:
        return setting_text(self.grid.models[model]) or "the given constants"

    def checked(self) -> dict[str, Any]:
        """Their part of the design. Every model is built, so that a bad one fails now and not in an hour."""
        fingerprints, code, computations = [], [], []
        for model in range(len(self.grid.models)):
            job = self.job(model)
            for variant in range(len(self.planners)):
                self.planner(job, variant).check(job)
            fingerprints.append(family_of(job.model).fingerprint(job.model, job.question, self.where(model)))
            code.append(model_code(job))
            computations.append(computation(job))
        variants = [
            {"method": planner.name, "options": planner.recorded(options)}
            for planner, (_, options) in zip(self.planners, self._choices, strict=True)
        ]
        design = {"sweep": self.grid.sweep, "fingerprints": fingerprints, **_common(variants)}
        if self.grid.variants != [{}]:
            design["variants"] = variants
        methods = [code_digest(planner.users_code) for planner in self.planners]
        digests = {"python": PYTHON, "models": code, "methods": methods}
        return design | {"code": digests | {"jax": jax.__version__, "computations": computations}}


def _common(variants: list[dict[str, Any]]) -> dict[str, Any]:
    """The method if all have the same, and the options on which they agree."""
    first, *rest = variants
    names = {each["method"] for each in variants}
    options = [item for item in first["options"].items() if all(item in each["options"].items() for each in rest)]
    return {"method": first["method"] if len(names) == 1 else None, "options": dict(options)}


# What tells one model of a study from another.


def model_code(job: AnyJob) -> str:
    """A digest of the user's functions that the model holds."""
    if not (contents := family_of(job.model).contents(job.model)):
        return ""
    parts = (part for value in contents.values() for part in (value if isinstance(value, tuple) else [value]))
    return code_digest([part for part in parts if callable(part)])


def computation(job: AnyJob) -> str:
    """A digest of what the user's functions compute, with the arrays that they capture, from wherever those came.

    It compares only within one version of JAX.
    """
    digest = hashlib.sha256()
    with jax.enable_x64():
        programs = users_programs(job.model)
    for program in programs:
        text = re.sub(r"0x[0-9a-f]+|name=\S+", "", str(program))
        # What a callback computes cannot be seen.
        digest.update((text + model_code(job) * ("callback" in text)).encode())
        digest.update(numbers_in(program))
    return digest.hexdigest()[:16]
