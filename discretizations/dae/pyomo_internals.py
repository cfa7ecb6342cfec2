"""Every use of a private Pyomo attribute. Each is here for speed or has no public form."""

from __future__ import annotations

import ctypes
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

from pyomo.common import dependencies
from pyomo.core.base import external
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.base.param import Param
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr.numeric_expr import (
    ExternalFunctionExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.staleflag import StaleFlagManager
from pyomo.dae import DerivativeVar

# Indexed components


def members(component: Any) -> dict[Any, Any]:
    """The component's own index-to-member dictionary, oldest member first."""
    return component._data


def active_components(model: Any) -> list[Any]:
    """Those of a model and of its active Blocks. Pyomo's own walk is slow on a small model."""
    nested = not isinstance(model, BlockData) or Block in model._ctypes or not model.active
    blocks = model.block_data_objects(active=True, descend_into=True) if nested else (model,)
    return [one for b in blocks for one, _ in b._decl_order if one is not None and one.active]


def rule_of(component: Any) -> Any:
    """The initializer that builds a Constraint, Expression, Objective, Param or Block."""
    return getattr(component, "_rule", None)


def callable_of(component: Any) -> Any:
    """The function or object that was passed as the component's `rule`."""
    return function_of(rule_of(component))


def function_of(rule: Any) -> Any:
    """The function or object behind an initializer, if there is one."""
    return getattr(getattr(rule, "_initializer", rule), "_fcn", None)


class RuleWrapper(InitializerBase):
    """An initializer that calls another, `rule`, and counts as having that one's function."""

    rule: Any
    is_the_users = True  # or else it counts as having none

    @property
    def _fcn(self) -> Any:
        return function_of(self.rule) if self.is_the_users else None


def set_members(component: Any, members: dict[Any, Any]) -> None:
    """Replace the index-to-member dictionary."""
    component._data = members


def spent_initializers(model: Any) -> Iterator[Any]:
    """What the model's Sets were built from, such as `dict.keys()`, which cannot be copied."""
    for component in model.component_objects():
        for owner in (component, *(getattr(component, "_anonymous_sets", None) or ())):
            initializer = vars(owner).get("_init_values")
            if initializer is not None and not owner.is_indexed():
                yield initializer


def set_index_set(component: Any, index_set: Any) -> None:
    """Replace the Set that indexes a component."""
    component._index_set = index_set


def restore_members(members: dict[Any, Any], before: dict[Any, Any]) -> None:
    """Make an index-to-member dictionary what it was, in the same order."""
    members.clear()
    members.update(before)


def loose_block(component: Any, index: Any) -> Any:
    """An empty member of an indexed Block, which the Block does not hold."""
    block = component._ComponentDataClass(component)
    block._index = index
    return block


def set_rule(component: Any, rule: InitializerBase) -> None:
    """Replace the initializer that builds members from now on."""
    component._rule = rule


def store_param(param: Any, index: Any, value: Any) -> None:
    """Give a Param a value at a new index, even if it is immutable."""
    constructed, param._constructed = param._constructed, False
    try:
        param._setitem_when_not_present(index, value)
    finally:
        param._constructed = constructed


def store_member(component: Any, index: Any, given: Any) -> None:
    """Give a Param or an Expression what its rule returned for a new index."""
    if component.ctype is Param:
        store_param(component, index, given)
    else:
        component._setitem_when_not_present(index, given)


# Continuous sets and their calculus


def add_points(continuous_set: Any, points: Iterable[float]) -> None:
    """Add points known to lie within the set's bounds."""
    continuous_set._update_impl(points)


def set_finite_elements(continuous_set: Any, breakpoints: list[float]) -> None:
    """Record the element boundaries."""
    continuous_set._fe = breakpoints


def derivatives_of(state: Any) -> list[Any]:
    """The DerivativeVars declared on a Var."""
    found = [reference() for reference in getattr(state, "_derivative", {}).values()]
    if all(derivative is not None and derivative._sVar is state for derivative in found):
        return found
    # In a clone these weak references still point to the original's.
    every = state.model().component_objects((Var, DerivativeVar))
    return [var for var in every if getattr(var, "_sVar", None) is state]


class _Link:
    """Stands in for a weak reference, which can be neither pickled nor cloned."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __call__(self) -> Any:
        return self.target


def link_strongly(state: Any) -> None:
    """Make a Var's references to its derivatives survive pickling and cloning."""
    state._derivative = {
        tuple(sorted(map(str, derivative.get_continuousset_list()))): _Link(derivative)
        for derivative in derivatives_of(state)
    }


def index_of(member: Any) -> Any:
    """A member's index, even if its component has since been cleared."""
    return member._index


def list_as_reclassified(model: Any, derivative: Any) -> None:
    """Let `Simulator` find a DerivativeVar that has become a Var."""
    if not hasattr(model, "_pyomo_dae_reclassified_derivativevars"):
        model._pyomo_dae_reclassified_derivativevars = []
    model._pyomo_dae_reclassified_derivativevars.append(derivative)


def integrand_of(integral: Any) -> Callable[..., Any]:
    """The rule the user gave an Integral, which Pyomo keeps only inside its trapezoid sum."""
    return callable_of(integral).__globals__["rule"]


# Variables, in bulk. A comprehension reads slots three times faster than `map` and `attrgetter`.


def values_of(variables: Sequence[Any]) -> list[Any]:
    """Numbers, or None."""
    return [variable._value for variable in variables]


def declarations_of(variables: Sequence[Any]) -> tuple[list[Any], ...]:
    """The lower bounds, upper bounds, domains and fixed flags, as the objects that they are."""
    return (
        [variable._lb for variable in variables],
        [variable._ub for variable in variables],
        [variable._domain for variable in variables],
        [variable._fixed for variable in variables],
    )


def still_declared(variables: Sequence[Any], declarations: tuple[list[Any], ...]) -> bool:
    """Whether `declarations_of` would give the very same objects."""
    for v, lower, upper, domain, fixed in zip(variables, *declarations, strict=True):
        if not (v._lb is lower and v._ub is upper and v._domain is domain and v._fixed is fixed):
            return False
    return True


lower_of = attrgetter("_lb")
upper_of = attrgetter("_ub")
bounds_of = attrgetter("_lb", "_ub")


def overwrite_values(members: Iterable[Any], values: Iterable[Any]) -> None:
    """Of variables or mutable Params, with no validation, conversion of units or other trace."""
    for member, value in zip(members, values, strict=True):
        member._value = value


def store_values(variables: Iterable[Any], values: Iterable[float]) -> None:
    """Set values without validation, as a solver does, and mark them fresh."""
    StaleFlagManager.mark_all_as_stale()
    flag = StaleFlagManager.get_flag(0)
    for variable, value in zip(variables, values, strict=True):
        variable._value = value
        variable._stale = flag
    StaleFlagManager.mark_all_as_stale(delayed=True)


def declared_bounds(member: Any) -> tuple[Any, Any]:
    """The lower and the upper bound that a Var's declaration gives this member."""
    var = member.parent_component()
    rule = var._rule_bounds
    return (None, None) if rule is None else rule(var.parent_block(), member.index())


def declared(member: Any) -> tuple[Any, Any, Any]:
    """The lower bound, upper bound and value that a Var's declaration gives this member."""
    var = member.parent_component()
    rule, index = var._rule_init, member.index()
    has_value = rule is not None and (not rule.contains_indices() or index in rule.indices())
    return *declared_bounds(member), rule(var.parent_block(), index) if has_value else None


def _unless_constant(rule: Any) -> Any:
    return None if rule is None or rule.constant() or rule.contains_indices() else rule


def bounds_rule(var: Any) -> Any:
    """The function that gives each member of a Var its bounds; None if there is none."""
    return _unless_constant(var._rule_bounds)


def value_rule(var: Any) -> Any:
    """The function that gives each member of a Var its first value; None if there is none."""
    return _unless_constant(var._rule_init)


def domain_varies(var: Any) -> bool:
    """Whether a rule gives each member of a Var its own domain."""
    return not var._rule_domain.constant()


def extend_var(var: Any) -> None:
    """Create the missing members of a Var whose bounds and domain do not vary, by copying one."""
    rules = (var._rule_domain, var._rule_bounds)
    data = var._data
    if var._ComponentDataClass is not VarData or not all(r is None or r.constant() for r in rules):
        return
    missing = [index for index in var.index_set() if index not in data]
    if not missing:
        return
    first = var[missing[0]]
    owner, value, stale = first._component, first._value, first._stale
    lower, upper, domain, new = first._lb, first._ub, first._domain, VarData.__new__
    for index in missing[1:]:
        data[index] = member = new(VarData)
        member._component, member._index, member._value = owner, index, value
        member._lb, member._ub, member._domain = lower, upper, domain
        member._fixed, member._stale = False, stale
    guess, block = var._rule_init, var.parent_block()
    if guess is not None and not guess.constant():
        for index in missing[1:]:
            value = guess(block, index)
            if value.__class__ is float:
                data[index]._value = value
            else:
                data[index].set_value(value, skip_validation=True)


# Constraints


def active_among(rows: Iterable[Any]) -> list[Any]:
    """Those that are active."""
    return [row for row in rows if row._active]


def expressions_of(rows: Iterable[Any]) -> list[Any]:
    """What each says."""
    return [row._expr for row in rows]


class DeferredRow(ConstraintData):
    """A constraint whose expression is built from its rule when something first asks for it.

    Reading or editing the expression turns it into a plain ConstraintData. So a member that is
    still of this class is known to be exactly what the rule gives.
    """

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        if name != "_expr":
            raise AttributeError(name)
        component = self.parent_component()
        expression = component.rule(component.parent_block(), self._index)
        self.set_value(expression)
        return expression

    def __getstate__(self) -> list[Any]:
        """A clone or a pickle stays deferred, and so does the original."""
        setattr(self, "_expr", None)  # noqa: B010  # a slot of the base class, unknown to mypy
        try:
            return super().__getstate__()
        finally:
            del self._expr

    def __setstate__(self, state: list[Any]) -> None:
        super().__setstate__(state)
        del self._expr

    def set_value(self, expr: Any) -> None:
        """Set the expression, and stop being deferred."""
        self.__class__ = ConstraintData
        self.set_value(expr)


PLAIN_ROWS = {ConstraintData, DeferredRow}  # the classes for which `expressions_of` is right


def add_empty(block: Any, name: str, constraint: Any) -> None:
    """Add an indexed Constraint without calling its rule."""
    rule, constraint._rule = constraint._rule, None
    block.add_component(name, constraint)
    constraint._rule = rule


def add_deferred_rows(constraint: Any, indices: Iterable[Any]) -> None:
    """Give an indexed Constraint deferred members."""
    data, owner, new = constraint._data, weakref.ref(constraint), DeferredRow.__new__
    for index in indices:
        data[index] = row = new(DeferredRow)
        row._component, row._index, row._active = owner, index, True


def attach_symbols(results: Any, symbols: Any) -> None:
    """Let `model.solutions.load_from(results)` find the components that results name."""
    results._smap = symbols


def record_solution(model: Any, status: Any, entries: Iterable[tuple[Any, str, float]]) -> None:
    """Let `model.solutions.store_to(results)` report the model's values, and Suffix entries."""
    solution = ModelSolution()
    solution.status = status
    for member, label, number in entries:
        table = solution._entry["variable" if member.is_variable_type() else "constraint"]
        table.setdefault(id(member), (member, {}))[1][label] = number
    model.solutions.clear(clear_symbol_maps=False)
    model.solutions.solutions.append(solution)


# Expression nodes

_SPLIT_OPERANDS = hasattr(ProductExpression, "_l_arg")  # since Pyomo 6.11


def unpacking_source(kind: type, node: str, targets: Sequence[str]) -> Iterator[str]:
    """Python statements that put the operands of `node` into `targets`, or else return."""
    if not _SPLIT_OPERANDS or hasattr(kind, "_args") or len(targets) not in (1, 2):
        if issubclass(kind, SumExpression):
            yield f"if {node}._nargs != {len(targets)}: return"
        else:
            yield f"if len({node}.args) != {len(targets)}: return"
        yield f"({''.join(target + ',' for target in targets)}) = {node}.args"
    elif len(targets) == 1 and hasattr(kind, "_arg"):
        yield f"{targets[0]} = {node}._arg"
    elif hasattr(kind, "_l_arg"):
        yield f"{targets[0]} = {node}._l_arg; {targets[1]} = {node}._r_arg"
    else:
        yield f"({''.join(target + ',' for target in targets)}) = {node}.args"


def function_name_source(node: str) -> str:
    """A Python expression for the name of a UnaryFunctionExpression."""
    return f"{node}._name"


# External functions

function_called_by = attrgetter("_fcn")  # of an ExternalFunctionExpression
callbacks_of = attrgetter("_fcn", "_grad", "_hess", "_fgh")  # of the Python kind
library_entry_of = attrgetter("_library", "_function")
_UNTOUCHED = 5e-324  # marks the derivatives that a library has not written, and adds nothing


def call_library(
    function: Any, arguments: list[Any], order: int, fixed: list[bool]
) -> tuple[Any, ...]:
    """The value, gradient and Hessian from a shared library; None for what it does not give.

    Unlike Pyomo's `evaluate_fgh`, this heeds the error message, which makes the value NaN.
    """
    if function._so is None:
        function.load_library()
    if function._function not in function._known_functions:
        raise LookupError(f"{function._library} has no function '{function._function}'")
    call = external._ARGLIST(arguments, 0, fixed)
    counts = (call.nr, call.nr * (call.nr + 1) // 2)[:order]
    outputs = [(ctypes.c_double * count)(*[_UNTOUCHED] * count) for count in counts]
    call.derivs, call.hes = (*outputs, None, None)[:2]
    result = function._known_functions[function._function][0](ctypes.byref(call))
    # A message that starts with a quote concerns only the first or the second derivatives.
    given = {b"'": 0, b'"': 1}.get(call.Errmsg[:1], -1) if call.Errmsg else order
    if given < 0:
        return math.nan, *(*([math.nan] * count for count in counts), None, None)[:2]
    found = [None if set(output) == {_UNTOUCHED} else list(output) for output in outputs[:given]]
    return result, *(*found, None, None)[:2]


def pose_as_external_function(function: Any, name: str) -> None:
    """Give an object what Pyomo's subsystems and writers read from any function that is called."""
    function._library, function._function = None, name


def write_in_nl_files(kind: type, text_of: Callable[[Any, str], str]) -> None:
    """Make the NL writer put `text_of(function, argument)` for a call of a function of `kind`."""
    from pyomo.repn import ampl

    original = ampl._operator_handles[ExternalFunctionExpression]

    def handle(visitor: Any, node: Any, *operands: Any) -> Any:
        if not isinstance(node._fcn, kind) or all(a[0] is ampl._CONSTANT for a in operands):
            return original(visitor, node, *operands)
        # As a defined variable, the argument is written and evaluated only once.
        label = SimpleNamespace(name=f"argument of {node.getname()}")
        named = ampl.handle_named_expression_node(visitor, label, operands[0])
        argument, variables, used = visitor.node_result_to_amplrepn(named).compile_repn()
        parts = text_of(node._fcn, "@").split("@")
        nonlinear = argument.join(parts), list(variables) * (len(parts) - 1), used
        return ampl._GENERAL, visitor.Result(0, None, nonlinear)

    ampl._operator_handles[ExternalFunctionExpression] = handle


# Start-up


def keep_scipy_lazy() -> None:
    """Stop Pyomo from loading `scipy.stats`, and most of SciPy with it, at any import of SciPy.

    Pyomo still loads them when it first uses SciPy itself.
    """
    waiting = dependencies.DeferredImportCallbackFinder._callbacks.get("scipy", [])
    waiting[:] = [each for each in waiting if each._callback is not dependencies._finalize_scipy]
