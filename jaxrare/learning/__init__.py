"""Learning as pure steps, for use under `jit`, `vmap` and `scan`."""

from jaxrare.learning.gradient import gradient_init, gradient_step
from jaxrare.learning.steps import ce_init, ce_proposal, ce_step, vm_step

__all__ = ["ce_init", "ce_proposal", "ce_step", "gradient_init", "gradient_step", "vm_step"]
