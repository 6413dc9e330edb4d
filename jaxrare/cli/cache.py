"""The command's cache of compiled kernels. The library leaves JAX's settings to its caller."""

import hashlib
import os
import platform
import sys
import warnings
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 2**30


def cache_folder() -> Path:
    """One for each kind of processor, since a cluster's hosts share a home folder but not their instructions."""
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}.get(sys.platform, "~/.cache")
    kind = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as info:
        kind += next((line for line in info if line.startswith(("flags", "Features"))), "")
    root = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual))
    return root / "jaxrare" / hashlib.sha256(kind.encode()).hexdigest()[:12]


def use_cache(wanted: bool) -> None:
    """A folder that JAX was already given is kept. A cache that cannot be used is done without."""
    import jax

    # JAX then compiles as if there were none.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        with suppress(OSError):
            # Its files are machine code, so nobody else may write them.
            (folder := cache_folder()).mkdir(0o700, parents=True, exist_ok=True)
            _trim(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _trim(folder: Path) -> None:
    files, total = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.name.endswith("-cache")], 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES or not status.st_size:
            Path(path).unlink(missing_ok=True)
