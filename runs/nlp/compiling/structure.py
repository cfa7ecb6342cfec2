"""The active constraints and objective of a model, in a form that shows any later change."""

from __future__ import annotations

import copy
from collections import defaultdict
from dataclasses import dataclass, field
from operator import is_
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import DerivativeVar, Integral

from ....discretizations.dae import pyomo_internals as internals
from ....discretizations.dae.equations import is_collocation
from ....discretizations.dae.integrals import update_late_integrals
from ....discretizations.dae.sets import check_concrete
from ....discretizations.errors import ModelError, listing

_UNDERSTOOD = (Block, Constraint, Objective, Suffix, Integral)
_REMEDIES = {
    "Arc": "Apply the transformation 'network.expand_arcs' first.",
    "Disjunct": "Choose disjuncts and apply 'gdp.fix_disjuncts', or use a mixed-integer solver.",
    "Complementarity": "Apply the transformation 'mpec.simple_nonlinear' first.",
}


class Rows(NamedTuple):
    """The active members of one Constraint."""

    component: Any
    written: list[Any]
    expressions: list[Any]
    deferred: list[Any]  # discretization equations that nobody has read or edited

    def same_as(self, other: Rows) -> bool:
        """Whether they hold the very same objects. For constraints, `==` asks just that."""
        same_members = self.written == other.written and self.deferred == other.deferred
        return same_members and same_objects(self.expressions, other.expressions)


def same_objects(first: list[Any], second: list[Any]) -> bool:
    """Whether two lists hold the very same objects."""
    return len(first) == len(second) and all(map(is_, first, second))


def _rows_of(component: Any, members: Any) -> Rows:
    active = internals.active_among(members)
    kinds = set(map(type, active))
    if internals.DeferredRow not in kinds:
        written, deferred = active, []
    elif len(kinds) == 1:
        written, deferred = [], active
    else:
        written = [row for row in active if type(row) is not internals.DeferredRow]
        deferred = [row for row in active if type(row) is internals.DeferredRow]
    try:
        plain = kinds <= internals.PLAIN_ROWS
        expressions = internals.expressions_of(written) if plain else [r.expr for r in written]
    except AttributeError:
        raise ModelError(f"Constraint '{component.name}' has no expression to read.") from None
    return Rows(component, written, expressions, deferred)


@dataclass
class Structure:
    """Which expressions of a model make up a problem."""

    model: Any
    rows: list[Rows]
    objective: Any = None
    suffixes: list[Any] = field(default_factory=list)
    derivatives: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.objective_expression = 0.0 if self.objective is None else self.objective.expr
        self.sense = 1 if self.objective is None else int(self.objective.sense)

    def without_defects(self) -> Structure:
        """The same, less the discretization equations."""
        kept = copy.copy(self)
        kept.rows = [rows for rows in self.rows if not is_collocation(rows.component)]
        return kept

    def same_as(self, other: Structure) -> bool:
        """Whether both describe one problem, apart from values, bounds and named Expressions."""
        return (
            self.objective is other.objective
            and self.objective_expression is other.objective_expression
            and self.sense == other.sense
            and len(self.rows) == len(other.rows)
            and all(map(Rows.same_as, self.rows, other.rows))
        )


def _active_components(model: Any) -> dict[Any, list[Any]]:
    """By type. One that would change the problem in a way that we cannot follow is refused."""
    found: dict[Any, list[Any]] = defaultdict(list)
    for component in internals.active_components(model):
        kind = component.ctype
        found[DerivativeVar if isinstance(component, DerivativeVar) else kind].append(component)
        if kind not in _UNDERSTOOD and isinstance(component, ActiveComponent) and len(component):
            remedy = _REMEDIES.get(kind.__name__, "Deactivate it or reformulate the model.")
            raise ModelError(
                f"'{component.name}' is an active {kind.__name__}, which a smooth "
                f"nonlinear solver cannot honour. {remedy}"
            )
    return found


def _constraint_rows(components: list[Any]) -> list[Rows]:
    """Each active member once, although References may point inside the model or outside it."""
    references = [component for component in components if component.is_reference()]
    found = [_rows_of(c, internals.members(c).values()) for c in components if not c.is_reference()]
    if references:
        seen = {id(row) for rows in found for row in (*rows.written, *rows.deferred)}
        referred = {id(row): row for component in references for row in component.values()}
        found += [_rows_of(r.parent_component(), [r]) for k, r in referred.items() if k not in seen]
    return found


def _only_objective(components: list[Any]) -> Any:
    members = (m for component in components for m in internals.members(component).values())
    active = {id(m): m for m in members if m.active}
    if len(active) > 1:
        names = listing(member.name for member in active.values())
        raise ModelError(
            f"The model has several active objectives: {names}. Deactivate all but one."
        )
    return next(iter(active.values()), None)


def structure_of(model: Any) -> Structure:
    """The active constraints and objective of a model or Block, as they are now."""
    check_concrete(model)
    if not model.active:
        raise ModelError(f"'{model.name}' is deactivated. Call its activate() to solve it.")
    found = _active_components(model)
    if found[Integral]:
        update_late_integrals(model)
    rows, objective = _constraint_rows(found[Constraint]), _only_objective(found[Objective])
    return Structure(model, rows, objective, found[Suffix], found[DerivativeVar])
