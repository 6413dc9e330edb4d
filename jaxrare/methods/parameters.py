"""A proposal that is a vector of learned parameters, as users hold it."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrare.formats.archive import read_proposal, write_proposal
from jaxrare.runtime.errors import InputError, shown
from jaxrare.runtime.files import PathLike


class Parameters:
    """The `values` of a proposal of some `kind`. For a static model, `laws` has the laws that they stand for."""

    def __init__(self, kind: str, values: ArrayLike, *, laws: Any = None) -> None:
        self.kind, self.values, self.laws = kind, np.asarray(values, float), laws
        if self.values.ndim != 1 or not np.isfinite(self.values).all():
            raise InputError("A proposal's parameters must be a vector of finite numbers.")

    def save(self, path: PathLike) -> None:
        """Write a NumPy archive under exactly this name."""
        write_proposal(path, self.kind, {"values": self.values})

    @classmethod
    def load(cls, path: PathLike) -> "Parameters":
        """Read what `save` wrote."""
        kind, arrays = read_proposal(path)
        if "values" not in arrays or arrays["values"].dtype.kind != "f":
            raise InputError(f"{path} holds no parameters: it is a proposal of the kind {shown(kind)}, or damaged.")
        return cls(kind, arrays["values"])

    def __repr__(self) -> str:
        return f"Parameters({self.kind!r}, {self.laws or f'{len(self.values)} values'})"


def kind_of(proposal: object) -> str | None:
    """That of `Parameters`, or of a file of them; None for any other proposal."""
    if isinstance(proposal, str | os.PathLike):
        kind, arrays = read_proposal(proposal)
        return kind if "values" in arrays else None
    return proposal.kind if isinstance(proposal, Parameters) else None


def as_parameters(proposal: object, kind: str, size: int) -> np.ndarray | None:
    """The values of `Parameters`, or of a file of them; None for any other proposal."""
    if isinstance(proposal, str | os.PathLike):
        proposal = Parameters.load(proposal)
    if not isinstance(proposal, Parameters):
        return None
    if (proposal.kind, len(proposal.values)) != (kind, size):
        raise InputError(
            f"The proposal has {len(proposal.values)} parameters of the kind {shown(proposal.kind)}, but this model "
            f"and question need {size} of the kind {kind!r}."
        )
    return proposal.values
