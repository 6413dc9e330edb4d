"""Every form of every operator by its name, for NumPy and for kernels alike."""

from functools import partial
from types import ModuleType

import numpy as np

from jaxrare.families.markov.expressions.elementary import Values
from jaxrare.families.markov.expressions.operators import EXACT, FUNCTIONS, ON_HOST, Function


def _anywhere(name: str, xp: ModuleType, *operands: Values) -> Values:
    if xp is np:
        return ON_HOST[name](np, *operands)
    from jaxrare.families.markov.expressions.kernel_arithmetic import IN_KERNELS

    return IN_KERNELS[name](*operands)


FORMS: dict[str, Function] = {
    **FUNCTIONS,
    **{name: partial(_anywhere, name) for name in ON_HOST},
    # A whole number that is held in a float may be −0, which an integer cannot be.
    "whole to real": lambda xp, a: xp.where(a == 0, 0.0, a),
}


def exact_form(op: str, whole: bool) -> str:
    """The name in `FORMS`, for a result that is a `whole` number or not."""
    return "whole pow" if whole and op == "pow" else EXACT + op if EXACT + op in FORMS else op
