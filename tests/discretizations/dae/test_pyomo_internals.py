"""Each use of a private Pyomo attribute agrees with the public way to the same thing."""

import pickle
import re
from pathlib import Path

import lobatto
import pyomo.environ as pyo
import pytest
from lobatto.discretizations.dae import pyomo_internals as internals
from pyomo.core.base.constraint import ConstraintData
from pyomo.dae import DerivativeVar
from support import discretized, regulator


def test_members_rules_and_integrands():
    def ode(m, t):
        return m.dx[t] == m.u[t]

    m = regulator(ode=ode)
    assert list(internals.members(m.x).items()) == list(m.x.items())
    assert internals.index_of(m.x[1]) == 1
    assert internals.callable_of(m.ode) is ode
    assert internals.expressions_of([m.ode[1]])[0] is m.ode[1].expr
    assert str(internals.rule_of(m.ode)(m, 1)) == str(m.ode[1].expr)
    assert str(internals.integrand_of(m.cost)(m, 1)) == "x[1]**2 + u[1]**2"
    m.ode[0].deactivate()
    assert internals.active_among(m.ode.values()) == [m.ode[1]]
    m.other = pyo.Constraint(m.t)
    internals.set_rule(m.other, internals.rule_of(m.ode))
    assert str(m.other[1].expr) == str(m.ode[1].expr)


def test_points_elements_and_immutable_params():
    m = regulator()
    m.p = pyo.Param(m.t, initialize={0: 1})
    internals.add_points(m.t, [0.7, 0.2, 1.0])
    internals.set_finite_elements(m.t, [0, 0.7, 1])
    internals.store_param(m.p, 0.2, 5)
    assert (list(m.t), m.t.next(0), m.p[0.2]) == ([0, 0.2, 0.7, 1], 0.2, 5)
    assert m.t.get_lower_element_boundary(0.2) == 0
    with pytest.raises(TypeError, match="immutable"):
        m.p[0.7] = 1


def test_reading_and_storing_variables():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], bounds=(1, 2), domain=pyo.PositiveReals, initialize=1.5)
    m.y = pyo.Var([0], domain=lambda m, i: pyo.Reals, initialize=0)
    x = m.x[0]
    x.setub(3)
    x.fix(1.25)
    both = [m.y[0], x]
    assert internals.values_of(both) == [0, 1.25]
    declared = internals.declarations_of(both)
    assert declared == ([None, 1], [None, 3], [pyo.Reals, pyo.PositiveReals], [False, True])
    assert internals.still_declared(both, declared)
    assert not internals.still_declared(both[::-1], declared)
    assert (internals.lower_of(x), internals.upper_of(x)) == (1, 3)
    assert internals.declared(x) == (1, 2, 1.5)
    assert (internals.domain_varies(m.x), internals.domain_varies(m.y)) == (False, True)
    x.unfix()
    internals.store_values([x], [2.5])
    assert (x.value, x.stale, m.y[0].stale) == (2.5, False, True)


@pytest.mark.parametrize("initialize", [None, 2, lambda m, t: 2 * t, lambda m, t: m.x[0]])
def test_extending_a_var_gives_what_pyomo_would(initialize):
    m = regulator()
    m.ours, m.theirs = (pyo.Var(m.t, bounds=(0, 5), initialize=initialize) for _ in range(2))
    internals.add_points(m.t, [0.2, 0.4, 0.6])
    internals.extend_var(m.ours)
    assert len(m.ours) == 5
    for t in m.t:
        a, b = m.ours[t], m.theirs[t]
        assert a.__getstate__()[1:] == b.__getstate__()[1:]
        assert a.parent_component() is m.ours


def test_derivatives_of_a_clone_are_its_own():
    m = regulator()
    for model in (m, m.clone(), discretized(regulator(), "radau").clone()):
        (derivative,) = internals.derivatives_of(model.x)
        assert derivative is model.dx


def test_pyomo_still_knows_a_strongly_linked_derivative():
    m = regulator()
    internals.link_strongly(m.x)
    with pytest.raises(Exception, match="already defined as dx"):
        m.again = DerivativeVar(m.x)


def _row(m, i):
    return m.x >= i


def test_a_deferred_row_stays_so_until_it_is_read_or_edited():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    internals.add_empty(m, "rows", pyo.Constraint([1, 2, 3], rule=_row))
    assert not len(m.rows)
    internals.add_deferred_rows(m.rows, [1, 2, 3])
    for model in (m.clone(), pickle.loads(pickle.dumps(m)), m):
        assert model.rows[1].lb == 1 and model.rows[1].body is model.x
        model.rows[2] = model.x <= 7
        model.rows[3].deactivate()
        assert list(map(type, model.rows.values())) == [ConstraintData] * 2 + [
            internals.DeferredRow
        ]
        assert model.rows[2].ub == 7


def test_unpacking_source_gives_the_operands_of_every_kind_of_node():
    m = regulator()
    x, y = m.x[1], m.u[1]
    longer = x**2 + y**2
    shorter, longer = longer, longer + x * y  # the two sums share one list
    nodes = [
        x * y,
        2 * x,
        x / y,
        x**y,
        -(x * y),
        pyo.sin(x),
        abs(x),
        x + y,
        shorter,
        longer,
        m.cost,
    ]
    for node in [*nodes, x == y, x <= y, pyo.inequality(0, x, 1), pyo.Expr_if(x <= y, x, y)]:
        targets = [f"a{k}" for k in range(node.nargs())]
        lines = [
            *internals.unpacking_source(type(node), "node", targets),
            f"return [{', '.join(targets)}]",
        ]
        exec("\n    ".join(["def unpack(node):", *lines]), scope := {})
        assert list(map(id, scope["unpack"](node))) == list(map(id, node.args))
    assert eval(internals.function_name_source("node"), {"node": pyo.cosh(x)}) == "cosh"


def test_no_other_module_of_the_core_uses_them():
    source = Path(internals.__file__)
    private = set(re.findall(r"""(?<!self)[."](_[a-z][A-Za-z_]*)""", source.read_text()))
    assert {"_data", "_rule", "_lb"} <= private
    runs = Path(lobatto.runs.__file__).parent
    core = (source.parents[1], runs / "nlp", runs / "solvers", runs / "problem")
    for path in {path for folder in core for path in folder.rglob("*.py")} - {source}:
        used = set(re.findall(r"(?<!self)\.(_[a-z][A-Za-z_]*)", path.read_text()))
        assert not used & private, path.name
