"""Learning as pure steps, for use under `jit`, `vmap` and `scan`."""

from jaxrare.learning.gradient import gradient_init, gradient_step
from jaxrare.learning.own_rule import Counts, UpdateRule
from jaxrare.learning.steps import ce_init, ce_proposal, ce_step, vm_step

__all__ = ["Counts", "UpdateRule", "ce_init", "ce_proposal", "ce_step", "gradient_init", "gradient_step", "vm_step"]
