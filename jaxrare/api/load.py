"""From a name, a file or a function to a model."""

import copy
import inspect
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast
from weakref import WeakKeyDictionary

from jaxrare.api.builtin import BUILTIN
from jaxrare.families.family import Model, holds_question, with_constants, with_terminals
from jaxrare.families.fault_trees.galileo import read_galileo
from jaxrare.families.markov.expressions.scope import Replacing, Scope
from jaxrare.families.markov.models.chain import Chain
from jaxrare.families.markov.models.origin import origin_of, set_origin, with_users_start
from jaxrare.families.markov.models.rules import TYPES
from jaxrare.families.markov.readers.explicit import RewardFiles, read_explicit
from jaxrare.families.markov.readers.jani import read_jani
from jaxrare.families.markov.readers.prism import read_prism
from jaxrare.families.markov.readers.properties.files import read_properties
from jaxrare.families.markov.readers.sbml.reading import read_sbml
from jaxrare.families.networks.edge_list import read_edge_list
from jaxrare.families.networks.graph_files import read_gml, read_graphml
from jaxrare.families.networks.model import Network
from jaxrare.formats.text import unpacked_name
from jaxrare.runtime.errors import InputError, as_scalar, is_number, is_traced, refuse_tracing, unknown
from jaxrare.runtime.files import PathLike
from jaxrare.runtime.user_code import function_in, is_in_file

ModelSource = Model | PathLike | Callable[..., Model]
Constants = Mapping[str, Any] | None

_PRISM = (".prism", ".pm", ".sm", ".nm")
_OTHER_RULES = {".jani": read_jani, ".dft": read_galileo, ".xml": read_sbml, ".sbml": read_sbml}
_RULES = (*_PRISM, *_OTHER_RULES)
_NETWORKS = {".gml": read_gml, ".graphml": read_graphml, ".csv": read_edge_list, ".tsv": read_edge_list}
# For a model that holds its own question: what built it, and from which constants. A chain has those in its origin.
_BUILT_BY: WeakKeyDictionary[Model, tuple["partial[Any]", Mapping[str, Any]]] = WeakKeyDictionary()


def load(
    model: ModelSource,
    *,
    const: Constants = None,
    properties: PathLike | None = None,
    type: str | None = None,
    start: object = None,
    terminals: Sequence[Hashable] | None = None,
    failure_probability: float | None = None,
) -> Any:
    """Build or read a model.

    Args:
        model: a built-in's name; a PRISM, JANI, `.tra`, Galileo, SBML, GML, GraphML or CSV file, which may end in
            `.gz`; `"file.py:function"`; a function that returns a model; a networkx graph; or a model.
        const: the constants of the model, and of its properties.
        properties: a PRISM property file, whose properties can then be asked by name.
        type: "dtmc" or "ctmc", for a file that does not say.
        start: for a matrix, a state, a probability for every state, or {state: probability}. For rules,
            {variable: value}.
        terminals, failure_probability: for a network. The latter is also a constant, so it can be swept.
    """
    refuse_tracing()
    return _loaded(model, const, properties, type, start, terminals, failure_probability)


def _loaded(
    model: ModelSource,
    const: Constants,
    properties: PathLike | None = None,
    type: str | None = None,
    start: object = None,
    terminals: Sequence[Hashable] | None = None,
    failure_probability: float | None = None,
) -> Any:
    """A function's constants may be traced."""
    if type not in (None, *TYPES):
        raise unknown("model type", str(type), TYPES)
    source, scope = source_of(model), Scope({name: as_scalar(value) for name, value in (const or {}).items()})
    if properties is not None:
        read_properties(Path(properties), scope)
    declared = [
        name for name in scope.definitions if isinstance(scope.given.get(name), Replacing)
    ] + scope.open_constants()
    own = {name: value for name, value in scope.given.items() if name not in declared}
    suffix = _suffix(source) if isinstance(source, Path) else None
    if suffix in _NETWORKS and isinstance(source, Path):
        source = _NETWORKS[suffix](source)
    loaded: Any
    if isinstance(source, Path) and suffix != ".tra":
        loaded = _read_rules(source, scope, type)
    elif callable(source):
        takes = inspect.signature(source).parameters
        shared = None if "failure_probability" in takes else own.pop("failure_probability", None)
        loaded, failure_probability = _call(source, own), shared if failure_probability is None else failure_probability
    elif isinstance(source, Path):
        loaded = with_constants(read_explicit(source, type, start), own)
        scope.rewards |= {RewardFiles.KEY: RewardFiles(source.absolute())}
    else:
        loaded = with_constants(source, own)
    loaded = with_terminals(loaded, terminals, failure_probability)
    if holds_question(loaded):
        if properties is not None or type is not None or start is not None:
            raise InputError("Properties, a type and a start are for Markov chains.")
        if callable(source) and not any(map(is_traced, own.values())):
            _BUILT_BY[loaded] = partial(_loaded, source, terminals=terminals), scope.given
        return loaded
    if type not in (None, loaded.type):
        raise InputError(f"The model is a {loaded.type}, not a {type}.")
    loaded = copy.copy(loaded)
    if start is not None and origin_of(loaded).structure is not None:
        raise InputError("A fault tree takes no start. Give prob=1 to an event that has failed already.")
    loaded = loaded if start is None else with_users_start(loaded, start)
    origin = replace(origin_of(loaded), constants={**origin_of(loaded).constants, **scope.given})
    origin = replace(origin, shaping=origin.shaping | (frozenset(own) if callable(source) else scope.used_constants()))
    if callable(source) or isinstance(source, Path):
        origin = replace(origin, reload=partial(_loaded, source, properties=properties, type=type, start=start))
    if scope.definitions or scope.properties or scope.rewards or scope.values:
        origin = replace(origin, names=(origin.names or Scope()).joined(scope))
    set_origin(loaded, origin)
    return loaded


def _builder(model: ModelSource) -> tuple["partial[Any]", Mapping[str, Any]]:
    """What loads it from some constants, and those that it has been given."""
    source: Any = source_of(model)
    if not isinstance(source, Model):
        return partial(_loaded, source), {}
    if holds_question(source):
        return _BUILT_BY.get(source, (partial(_loaded, source), {}))
    origin = origin_of(cast(Chain, source))
    return (origin.reload, origin.constants) if origin.reload else (partial(_loaded, source), {})


def reloading(model: ModelSource, const: Constants) -> Callable[[Mapping[str, Any]], Any]:
    """A function that loads it with further constants, which may be traced."""
    build, given = _builder(model)
    return lambda constants: build(const={**given, **(const or {}), **constants})


def real_constants(model: Any) -> dict[str, float]:
    """Of a loaded model: a file's constants of type double, and a function's arguments that are floats or have
    floats as defaults.
    """
    (build, given), found = _builder(model), dict[str, float]()
    if isinstance(source := build.args[0], Model):
        return found
    for name, parameter in inspect.signature(source).parameters.items() if callable(source) else ():
        value = given.get(name, parameter.default)
        if is_number(value) and (isinstance(value, float) or isinstance(parameter.default, float)):
            found[name] = float(value)
    names = None if holds_question(model) else origin_of(model).names
    return found | (names.real_constants() if names else {})


def is_read_without_jax(name: str) -> bool:
    """Whether it names a chain, and no user's code."""
    if name in BUILTIN:
        return inspect.signature(BUILTIN[name]).return_annotation is Chain
    return not is_in_file(name) and _suffix(Path(name)) in (".tra", *_RULES)


def _read_rules(path: Path, scope: Scope, type: str | None) -> Model:
    reader = _OTHER_RULES.get(_suffix(path))
    return read_prism(path, scope, type) if reader is None else reader(path, scope)


def _suffix(path: Path) -> str:
    return unpacked_name(path).suffix.lower()


def load_proposal(proposal: Any, model: Any) -> object:
    """Read a proposal that is a model's file, with those of `model`'s constants that it leaves open."""
    suffix = _suffix(Path(proposal)) if isinstance(proposal, str | os.PathLike) else None
    if holds_question(model):
        return proposal
    if suffix == ".tra":
        return load(proposal, type=model.type)
    if suffix not in _RULES:
        return proposal
    scope = Scope(origin_of(model).constants, borrowed=True)
    return _read_rules(Path(proposal), scope, model.type)


def source_of(model: ModelSource) -> Model | Path | Callable[..., Model]:
    if hasattr(model, "is_directed"):
        return Network(model)
    if isinstance(model, Model) or callable(model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"Expected a model, not a {type(model).__name__}. Wrap a matrix in jaxrare.Chain(matrix).")
    name = os.fspath(model)
    if name in BUILTIN:
        return BUILTIN[name]
    if is_in_file(name):
        return function_in(name)
    path = Path(name)
    if _suffix(path) in (".tra", *_RULES, *_NETWORKS):
        return path
    if not path.suffix:
        raise unknown("built-in model", name, BUILTIN)
    raise InputError(
        f"Cannot read {path}: a model is a built-in's name, file.py:function, or a file ending in "
        f"{', '.join((*_RULES, *_NETWORKS))} or .tra, and then perhaps .gz."
    )


def _call(build: Callable[..., Model], constants: Mapping[str, Any]) -> Model:
    parameters = inspect.signature(build).parameters.values()
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if not any(p.kind == p.VAR_KEYWORD for p in parameters):
        for name in sorted(constants.keys() - named.keys()):
            raise unknown("constant", name, named)
    if missing := [name for name, p in named.items() if p.default is p.empty and name not in constants]:
        raise InputError(f"Some constants have no value. Pass --const {','.join(f'{name}=...' for name in missing)}.")
    chain = build(**constants)
    if not isinstance(chain, Model):
        raise InputError(f"The model's function returned a {type(chain).__name__}, not a model such as a Chain.")
    return chain
