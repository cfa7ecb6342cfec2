"""Clone a model so that its rules, too, refer to the clone.

`model.clone()` shares rule functions with the original. A rule that reaches the model through a
closure or a global, and not through its first argument, would then build the clone's new
constraints from the original's variables.
"""

from __future__ import annotations

import copy
import functools
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Expression, Objective
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.expr.base import ExpressionBase
from pyomo.dae import Integral

from . import pyomo_internals as internals
from .integrals import Quadrature
from .walking import operations_bottom_up

_LIBRARIES = ("numpy", "scipy", "pandas", "math", "builtins", "logging", "pint", "typing")
_LONGEST_SEARCHED = 10_000
_DEEPEST_RECURSION = 20  # levels of an expression; each takes about ten of Python's 1,000 frames


def _global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _attributes(thing: Any) -> dict[str, Any]:
    found = dict(getattr(thing, "__dict__", {}))
    for kind in type(thing).__mro__:
        slots = vars(kind).get("__slots__", ())
        for name in (slots,) if isinstance(slots, str) else slots:
            if not name.startswith("__") and hasattr(thing, name):
                found[name] = getattr(thing, name)
    return found


class _Rebinder:
    """Copies whatever leads to the original's components, and shares everything else."""

    def __init__(self, memo: dict[Any, Any]) -> None:
        self.memo = memo
        self.done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, thing: Any) -> Any:
        if thing is None or isinstance(thing, (int, float, str, type, ModuleType)):
            return thing
        if isinstance(thing, ComponentBase):
            return self.memo.get(id(thing), thing)
        if id(thing) not in self.done:
            self.done[id(thing)] = thing, thing  # ends cycles
            if isinstance(thing, ExpressionBase):  # from its leaves, which spares recursion
                for part, _ in list(operations_bottom_up([thing])):
                    if id(part) not in self.done:
                        self.done[id(part)] = part, self._rebound(part)
            self.done[id(thing)] = thing, self._rebound(thing)
        return self.done[id(thing)][1]

    def _changed(self, parts: dict[Any, Any]) -> dict[Any, Any]:
        return {key: new for key, old in parts.items() if (new := self(old)) is not old}

    def _rebound(self, thing: Any) -> Any:
        if isinstance(thing, ExpressionBase):
            changed = self._changed(dict(enumerate(thing.args)))
            args = tuple(changed.get(k, arg) for k, arg in enumerate(thing.args))
            return thing.create_node_with_local_data(args) if changed else thing
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, MethodType):
            function, owner = self(thing.__func__), self(thing.__self__)
            same = function is thing.__func__ and owner is thing.__self__
            return thing if same else MethodType(function, owner)
        if isinstance(thing, functools.partial):
            parts = (thing.func, thing.args, thing.keywords)
            function, args, keywords = rebound = self(parts)
            return thing if rebound is parts else functools.partial(function, *args, **keywords)
        if isinstance(thing, (list, tuple, dict)):
            return self._container(thing) if len(thing) <= _LONGEST_SEARCHED else thing
        if isinstance(thing, Quadrature):  # its terms are the clone's already
            thing.integrand = self(thing.integrand)
            return thing
        if isinstance(thing, np.ndarray) and thing.dtype.hasobject:
            array = thing.copy()
            for k, item in enumerate(thing.flat):
                array.flat[k] = self(item)
            return array
        package = type(thing).__module__.partition(".")[0]
        if package in _LIBRARIES or (package == "pyomo" and not isinstance(thing, InitializerBase)):
            return thing
        changed = self._changed(_attributes(thing))
        if changed:
            thing = copy.copy(thing)
            for name, new in changed.items():
                object.__setattr__(thing, name, new)
        return thing

    def _container(self, thing: Any) -> Any:
        changed = self._changed(thing if isinstance(thing, dict) else dict(enumerate(thing)))
        if not changed:
            return thing
        if isinstance(thing, tuple):
            items = [changed.get(k, item) for k, item in enumerate(thing)]
            return type(thing)(*items) if hasattr(thing, "_fields") else tuple(items)
        thing = copy.copy(thing)
        for key, new in changed.items():
            thing[key] = new
        return thing

    def _function(self, function: FunctionType) -> FunctionType:
        scope = function.__globals__
        package = str(scope.get("__name__")).partition(".")[0]
        # Pyomo wraps an Integral's rule in generated code, with the rule as a global.
        library = package in (*_LIBRARIES, "pyomo", "idaes")
        names = ("rule",) if library else _global_names(function.__code__)
        in_scope = self._changed({name: scope[name] for name in names if name in scope})
        cells = function.__closure__ or ()
        in_cells = self._changed({k: _contents(cell) for k, cell in enumerate(cells)})
        defaults = (function.__defaults__, function.__kwdefaults__)
        new_defaults = self(defaults)
        if not in_scope and not in_cells and new_defaults is defaults:
            return function
        # A function that calls itself must call its copy.
        own_cells = {k: CellType() for k, cell in enumerate(cells) if _contents(cell) is function}
        own_name = scope.get(function.__name__) is function
        new_cells = {k: CellType(content) for k, content in in_cells.items()} | own_cells
        closure = tuple(new_cells.get(k, cell) for k, cell in enumerate(cells))
        scope = {**scope, **in_scope} if in_scope or own_name else scope
        new = FunctionType(function.__code__, scope, function.__name__, new_defaults[0], closure)
        new.__kwdefaults__ = new_defaults[1]
        new.__module__, new.__qualname__ = function.__module__, function.__qualname__
        vars(new).update(vars(function), **self._changed(vars(function)))
        for cell in own_cells.values():
            cell.cell_contents = new
        if own_name:
            scope[function.__name__] = new
        return new


class _Freezer(_Rebinder):
    """Copies the data that rules reach, as far as a copy is sure to serve in its place."""

    def __init__(self) -> None:
        super().__init__({})
        self.is_complete = True

    def __call__(self, thing: Any) -> Any:
        if isinstance(thing, (type, ModuleType)):  # its attributes may be settings
            name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
            self.is_complete &= _is_library(name)
        return super().__call__(thing)

    def _changed(self, parts: dict[Any, Any]) -> dict[Any, Any]:
        return {key: self(old) for key, old in parts.items()}

    def _rebound(self, thing: Any) -> Any:
        package = type(thing).__module__.partition(".")[0]
        if isinstance(thing, FunctionType):
            module = str(thing.__module__)
            shared = _is_library(module) and not module.startswith("lobatto.models")
            # What a library wraps around a rule leads to the rule's data.
            wraps = thing.__closure__ or "rule" in thing.__globals__
            numerical = module.partition(".")[0] in _LIBRARIES
            return thing if numerical or (shared and not wraps) else self._function(thing)
        if isinstance(thing, (np.ndarray, set)) or (package == "pandas" and hasattr(thing, "copy")):
            return thing.copy()
        if isinstance(thing, (list, dict)) and not 0 < len(thing) <= _LONGEST_SEARCHED:
            return copy.copy(thing)
        if isinstance(thing, (list, tuple, dict, MethodType, functools.partial, InitializerBase)):
            return super()._rebound(thing)
        self.is_complete &= _is_library(package) and not isinstance(thing, SimpleNamespace)
        return thing  # it may be a key, or be compared by identity


def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    return (
        package in (*_LIBRARIES, "pyomo", "idaes", "lobatto") or package in sys.stdlib_module_names
    )


def _replace_rules(model: Any, replacement: Callable[[Any], Any]) -> None:
    for component in model.component_objects(descend_into=True):
        attributes = vars(component)
        for name, attribute in list(attributes.items()):
            if isinstance(attribute, (InitializerBase, FunctionType, functools.partial)):
                attributes[name] = replacement(attribute)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a name not bound yet
        return None


def _clone(model: Any, memo: dict[Any, Any]) -> Any:
    """`model.clone`, which on a deep expression would recurse too far and retry for ever.

    The upper operations get empty copies first, and are filled in afterwards, one at a time.
    """
    members = model.component_data_objects((Constraint, Objective, Expression, Integral))
    roots = [member.expr for member in members if type(member) is not internals.DeferredRow]
    upper = [node for node, height in operations_bottom_up(roots) if height > _DEEPEST_RECURSION]
    memo.update((id(node), object.__new__(type(node))) for node in upper)
    memo.update((id(spent), spent) for spent in internals.spent_initializers(model))
    clone = model.clone(memo)
    for node in upper:
        memo[id(node)].__setstate__(copy.deepcopy(node.__getstate__(), memo))
    return clone


def independent_copy(model: Any) -> tuple[Any, Callable[[Any], Any]]:
    """A clone that can be expanded, and the function from a component to its counterpart."""
    memo: dict[Any, Any] = {}
    with PauseGC():
        clone = _clone(model, memo)
    rebind = _Rebinder(memo)
    _replace_rules(clone, rebind)
    return clone, rebind


def rebind_rules(model: Any, counterparts: dict[int, Any]) -> None:
    """Make a model's rules refer to other components, given by the ids of the present ones."""
    _replace_rules(model, _Rebinder(counterparts))


def freeze_rules(model: Any) -> bool:
    """Give the rules of an independent copy their own globals, closures, lists and arrays.

    Returns whether that was all: False if a rule reaches an object that could still be changed.
    """
    _replace_rules(model, freezer := _Freezer())
    return freezer.is_complete
