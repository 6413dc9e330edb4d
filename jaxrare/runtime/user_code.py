"""A user's code: finding what `file.py:name` names, and telling when it has changed.

Code is known by its instructions, and by the defaults, closures, globals and other functions of the user's that it
reads. Comments and the names of local variables do not count. A model that was saved under another version of JAX is
known in the same way.
"""

import dis
import glob
import hashlib
import inspect
import itertools
import runpy
import site
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import fields, is_dataclass
from functools import cache, partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from jaxrare.runtime.errors import InputError, unknown

# Objects that a user names as `file.py:name`.


def is_in_file(text: str) -> bool:
    return text.rpartition(":")[0].endswith(".py")


def object_in(text: str, kind: str, fits: Callable[[object], bool]) -> object:
    """Run the file, and return what it calls `name`, which must be of this `kind`."""
    file, _, name = text.rpartition(":")
    if not (path := Path(file)).is_file():
        raise InputError(f"Cannot read {path}: no such file.")
    with blaming(str(path)), _in_float64():
        names = runpy.run_path(str(path))
    if name not in names or not fits(names[name]):
        own = [
            key for key, value in names.items() if fits(value) and getattr(value, "__module__", None) == "<run_path>"
        ]
        raise unknown(f"{kind} in {path}", name, own)
    return names[name]


def function_in(text: str) -> Callable[..., Any]:
    function = object_in(text, "function", callable)
    assert callable(function)
    file, _, name = text.rpartition(":")

    def call(*arguments: object, **constants: object) -> object:
        with blaming(str(Path(file))), _in_float64():
            return function(*arguments, **constants)

    call.__signature__, call.__name__ = inspect.signature(function), name  # type: ignore[attr-defined]
    return call


def _in_float64() -> AbstractContextManager[None]:
    """JAX would otherwise round the file's constants to float32."""
    import jax

    return jax.enable_x64()


@contextmanager
def blaming(file: str | None) -> Iterator[None]:
    """Report a failure of the user's code by its line, if it came from a `file` that was named to the command."""
    try:
        yield
    except Exception as error:
        if file is None:
            raise
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error


# A digest of what a user's function does, so that a study can tell when it has changed.
#
# It covers the instructions, and what they read: defaults, closures, globals, and the user's other functions and
# classes. Comments, docstrings, layout and the names of local variables do not count. An installed package's function
# counts by its name and by what it has closed over. Instructions differ between versions of Python, so digests compare
# within one.

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_DEEPEST = 40
_LIBRARIES = "jaxrare", "jax", "jaxlib", "numpy", "scipy", "optax", "chex"
_CONTAINERS = (list, dict, set)
_FILLING = frozenset(("append", "add", "extend", "insert", "update", "setdefault", "pop", "clear"))


def code_digest(thing: object) -> str:
    return _Reader({}).digest(thing, 0)


@cache
def _is_users(file: str | None) -> bool:
    if file is None or file.startswith("<frozen"):
        return False
    installed = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    # These may lie anywhere, as under a cluster's modules or in a checkout of their own.
    libraries = (getattr(sys.modules.get(name), "__path__", ()) for name in _LIBRARIES)
    if any(map(Path(file).is_relative_to, itertools.chain(installed, *libraries))):
        return False
    return not any(_has_record(package) for package in Path(file).parents if str(package.parent) in sys.path)


def _has_record(package: Path) -> bool:
    """Whether an installer put it there, as `pip install --target` does."""
    return any(package.parent.glob(f"{glob.escape(package.name)}-*.dist-info"))


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)


def _closure_of(function: FunctionType) -> dict[str, object]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            found[name] = cell.cell_contents
    return found


class _Reader:
    def __init__(self, seen: dict[int, object]) -> None:
        # The objects are kept, so that no id is used again.
        self._seen = seen

    def digest(self, thing: object, depth: int) -> str:
        digest = hashlib.sha256()
        for part in self.parts(thing, depth):
            digest.update(part.encode(errors="replace") + b"\0")
        return digest.hexdigest()[:16]

    def parts(self, thing: object, depth: int) -> Iterator[str]:
        if thing is None or isinstance(thing, Number | str | bytes | np.bool_):
            yield repr(thing.item() if isinstance(thing, np.generic) else thing)
        elif depth < _DEEPEST and id(thing) not in self._seen:
            if not isinstance(thing, tuple):
                self._seen[id(thing)] = thing
            for inner in self._within(thing, depth):
                yield from self.parts(inner, depth + 1)

    def _within(self, thing: object, depth: int) -> Iterator[object]:
        if isinstance(thing, type):
            yield from self._of_class(thing)
        elif isinstance(thing, ModuleType):
            yield "module"
        elif isinstance(thing, FunctionType) and _is_users(thing.__code__.co_filename):
            yield from self._of_function(thing)
        elif isinstance(thing, MethodType):
            yield from (thing.__func__, thing.__self__)
        elif isinstance(thing, partial):
            yield from (thing.func, thing.args, thing.keywords)
        elif isinstance(thing, property):
            yield thing.fget
        elif callable(thing) and (wrapped := getattr(thing, "__wrapped__", None)) is not None:
            yield wrapped
        elif isinstance(thing, FunctionType):
            yield thing.__name__
            yield from _closure_of(thing).values()
        elif isinstance(thing, Mapping):
            yield from thing.items()
        elif isinstance(thing, set | frozenset):
            # A set has no order, so no member may depend on what another has seen.
            yield from sorted(_Reader(dict(self._seen)).digest(each, depth + 1) for each in thing)
        elif isinstance(thing, tuple | list):
            yield from (len(thing), *thing, *[type(thing)] * hasattr(thing, "_fields"))
        elif hasattr(thing, "__array__"):
            with suppress(TypeError):  # A JAX key is no array to NumPy.
                if not (array := np.asarray(thing)).dtype.hasobject:
                    yield f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
        else:
            yield from self._of_instance(thing)

    def _of_class(self, kind: type) -> Iterator[object]:
        for base in kind.__mro__:
            members = {name: x for name, x in vars(base).items() if name[:2] != "__" or name == "__call__"}
            functions = (inner for x in members.values() if (inner := getattr(x, "__wrapped__", x)) is not None)
            if any(isinstance(x, FunctionType) and _is_users(x.__code__.co_filename) for x in functions):
                yield from (x for name, x in sorted(members.items()) if not isinstance(x, _CONTAINERS))

    def _of_instance(self, thing: object) -> Iterator[object]:
        yield from (getattr(thing, "__name__", None), type(thing))
        if is_dataclass(thing):
            yield from (getattr(thing, each.name) for each in fields(thing) if each.compare)
        elif any(True for _ in self._of_class(type(thing))) or type(thing).__name__ == "SimpleNamespace":
            attributes = sorted(getattr(thing, "__dict__", {}).items())
            yield from (x for name, x in attributes if name[0] != "_" and not isinstance(x, _CONTAINERS))

    def _of_function(self, function: FunctionType) -> Iterator[object]:
        steps = [step for code in _codes_in(function.__code__) for step in dis.get_instructions(code)]
        for step in steps:
            if step.opname not in ("NOP", "EXTENDED_ARG") and not isinstance(step.argval, CodeType):
                by_value = step.opcode in dis.hasconst or step.opcode in dis.hasname
                yield step.opname, step.argval if by_value else step.arg
        yield function.__defaults__, function.__kwdefaults__
        attributes = list(dict.fromkeys(step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")))
        names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
        read = {name: x for name, x in function.__globals__.items() if name in names} | _closure_of(function)
        # A counter or a cache that the function itself changes says nothing of what it computes.
        assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        fills = any(step.opname == "STORE_SUBSCR" for step in steps) or not _FILLING.isdisjoint(attributes)
        for name, value in sorted(read.items()):
            if isinstance(value, ModuleType) and _is_users(getattr(value, "__file__", None)):
                yield from (vars(value).get(attribute) for attribute in attributes)
            elif name not in assigned and not (fills and isinstance(value, _CONTAINERS)):
                yield value
