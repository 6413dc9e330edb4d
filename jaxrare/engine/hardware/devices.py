"""Which devices a run uses."""

import os

import jax

Device = jax.Device


def use_all_cores() -> int:
    """Give JAX one CPU device for each core, and return the number of devices that a run will use.

    Call it before any JAX computation; `join_processes` does so itself. GPUs need no call: a run uses all that JAX
    sees. A number of CPU devices set by `JAX_NUM_CPU_DEVICES` or `XLA_FLAGS` is kept.
    """
    ask_for_all_cores()
    return jax.local_device_count()


def ask_for_all_cores() -> None:
    """Without starting JAX's backend."""
    chosen = getattr(jax.config, "jax_num_cpu_devices", -1) > 0
    if not chosen and "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        try:
            jax.config.update("jax_num_cpu_devices", cores)
        except RuntimeError:
            if jax.default_backend() == "cpu" and jax.local_device_count() < cores:
                raise RuntimeError("Call jaxrare.use_all_cores() before the first JAX computation.") from None
