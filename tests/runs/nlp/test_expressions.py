"""The compiled values and derivatives of any expression agree with Pyomo's own."""

import functools
import math
import random

import lobatto
import numpy as np
import pyomo.environ as pyo
import pytest
from lobatto.runs.nlp.compiling import compiler
from lobatto.runs.nlp.compiling.reuse import program_of
from lobatto.runs.nlp.kernels import mapping
from lobatto.runs.nlp.program import starting_point
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.numeric_expr import Expr_ifExpression, MaxExpression, MinExpression
from pyomo.dae import ContinuousSet, DerivativeVar

INTRINSICS = {
    "exp": lambda e: pyo.exp(pyo.sin(e)),
    "log": lambda e: pyo.log(1.5 + e**2),
    "log10": lambda e: pyo.log10(1.5 + e**2),
    "sqrt": lambda e: pyo.sqrt(1.5 + e**2),
    "sin": pyo.sin,
    "cos": pyo.cos,
    "tan": lambda e: pyo.tan(pyo.sin(e)),
    "asin": lambda e: pyo.asin(0.9 * pyo.sin(e)),
    "acos": lambda e: pyo.acos(0.9 * pyo.sin(e)),
    "atan": pyo.atan,
    "sinh": lambda e: pyo.sinh(pyo.sin(e)),
    "cosh": lambda e: pyo.cosh(pyo.sin(e)),
    "tanh": pyo.tanh,
    "asinh": pyo.asinh,
    "acosh": lambda e: pyo.acosh(1.5 + e**2),
    "atanh": lambda e: pyo.atanh(0.9 * pyo.sin(e)),
    "abs": lambda e: abs(e - 0.123),
    "ceil": lambda e: e * pyo.ceil(e + 0.123),
    "floor": lambda e: e * pyo.floor(e + 0.123),
}
# Pyomo differentiates these symbolically; the rest are checked by differences of its values.
SYMBOLIC = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
SMOOTH = [
    lambda a, b: a + b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: a * b,
    lambda a, b: -a / (1.5 + b**2),
    lambda a, b: (1.5 + pyo.sin(a)) ** pyo.cos(b),
    lambda a, b: a**3 / 7 + 1.7 ** pyo.sin(b),
    lambda a, b: (1.5 + a * a) ** -1.5 + b,
]
BRANCHING = [
    lambda a, b: pyo.Expr_if(a <= 0.321, a * b, pyo.sin(b)),
    lambda a, b: pyo.Expr_if(a >= 0.321, pyo.sqrt(a - 0.221) * b, pyo.log(0.421 - a)),
    lambda a, b: pyo.Expr_if(pyo.inequality(-0.3, a, 0.4), b**2, a),
    lambda a, b: MaxExpression((a, b + 0.123)) * MinExpression((a * b, 0.321)),
]


def blank(values=(0.7, -0.4, 1.3, 0.2)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(values)), initialize=dict(enumerate(values)))
    m.p = pyo.Param(range(3), initialize={0: 0.6, 1: -1.1, 2: 2.0}, mutable=True)
    m.named = pyo.Expression(pyo.Any)
    m.rows = pyo.ConstraintList()
    return m


def random_expression(m, form, filling, unary, binary):
    """`form` draws the tree and `filling` its leaves, so one form gives one shape many times."""
    variables = list(m.x.values())
    pool = [filling.choice(variables) for _ in range(3)]
    pool += [
        filling.uniform(0.5, 2) * filling.choice(variables) + filling.choice(list(m.p.values()))
    ]
    for _ in range(7):  # operands are drawn with repeats, which shares subexpressions
        if form.random() < 0.45:
            new = form.choice(unary)(form.choice(pool[-3:]))
        else:
            new = form.choice(binary)(pool[-1], form.choice(pool))
        if form.random() < 0.15:
            m.named[len(m.named)] = new
            new = m.named[len(m.named) - 1]
        pool.append(new)
    return pool[-1] + filling.uniform(-1, 1) * filling.choice(variables)


def compiled(m):
    """Values, Jacobian and a Hessian a row, as IPOPT would get them, in the order of m.x."""
    program = program_of(m)
    point = starting_point(program, program.read())
    columns = program.variables.find(list(m.x.values()))
    pick = np.zeros((len(point.x), len(columns)))
    pick[columns[columns >= 0], np.flatnonzero(columns >= 0)] = 1
    count, functions = len(program.constraints), program.rows
    values = functions.values(point.x, point.p)[:count]
    jacobian = (functions.jacobian(point.x, point.p) @ pick)[:count]
    weights = np.eye(len(functions))[:count]
    return (
        values,
        jacobian,
        [pick.T @ functions.hessian(point.x, point.p, w) @ pick for w in weights],
    )


def evaluated(node):
    """By Pyomo's own operations. Its `value` would also evaluate the branch that is not taken."""
    if not hasattr(node, "args") or not node.is_expression_type():
        return pyo.value(node)
    if isinstance(node, Expr_ifExpression):
        return evaluated(node.args[1 if evaluated(node.args[0]) else 2])
    return node._apply_operation([evaluated(arg) for arg in node.args])


def by_differences(m, function, step=1e-4):
    slopes = []
    for var in m.x.values():
        centre, samples = var.value, []
        for k in (-2, -1, 1, 2):
            var.value = centre + k * step
            samples.append(np.array(function()))
        var.value = centre
        slopes.append((samples[0] - 8 * samples[1] + 8 * samples[2] - samples[3]) / (12 * step))
    return np.array(slopes)


def assert_matches_pyomo(m):
    bodies = [row.body for row in m.rows.values()]
    values, jacobian, hessians = compiled(m)
    assert values == pytest.approx(list(map(evaluated, bodies)), rel=1e-12, abs=1e-12)
    slopes = by_differences(m, lambda: list(map(evaluated, bodies)))
    assert jacobian == pytest.approx(slopes.T, rel=1e-6, abs=1e-7)
    curvatures = by_differences(m, lambda: compiled_jacobian(m))
    assert np.array(hessians) == pytest.approx(curvatures.transpose(1, 0, 2), rel=1e-5, abs=1e-6)


def compiled_jacobian(m):
    program = program_of(m)
    point = program.read()
    columns = program.variables.find(list(m.x.values()))
    jacobian = program.rows.jacobian(point.x, point.p).toarray()[: len(program.constraints)]
    return np.where(columns >= 0, jacobian[:, columns], 0.0)


@pytest.fixture(params=["describe", "matcher"])
def path(request, monkeypatch):
    """Each way to find an expression's shape. The matcher must really have been used."""
    hits, real = [], compiler.matcher_for

    def counting(shape):
        match = real(shape)
        return match and (lambda *args: match(*args) and not hits.append(shape))

    monkeypatch.setattr(
        compiler, "matcher_for", counting if request.param == "matcher" else lambda _: None
    )
    yield
    assert bool(hits) == (request.param == "matcher")


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_of_every_kind(seed, path):
    m, filling = blank(), random.Random(seed)
    for k in range(40):
        form = random.Random(100 * seed + k % 4)
        body = random_expression(m, form, filling, list(INTRINSICS.values()), SMOOTH + BRANCHING)
        m.rows.add(body <= 9)
    assert_matches_pyomo(m)


@pytest.mark.parametrize("seed", range(3))
def test_random_expressions_against_symbolic_derivatives(seed, path):
    m, filling = blank(), random.Random(seed)
    unary, variables = [INTRINSICS[name] for name in SYMBOLIC], list(m.x.values())
    for k in range(16):
        form = random.Random(100 * seed + k % 2)
        m.rows.add(random_expression(m, form, filling, unary, SMOOTH) == 1)
    _, jacobian, hessians = compiled(m)
    for row, gradient, hessian in zip(m.rows.values(), jacobian, hessians, strict=True):
        first = differentiate(row.body, wrt_list=variables, mode="reverse_symbolic")
        second = [differentiate(d, wrt_list=variables, mode="reverse_numeric") for d in first]
        assert gradient == pytest.approx([pyo.value(d) for d in first], rel=1e-11, abs=1e-12)
        assert hessian == pytest.approx(np.array(second), rel=1e-10, abs=1e-11)


def test_every_intrinsic_function_in_shapes_that_differ_only_by_it(path):
    m = blank()
    for function in INTRINSICS.values():
        for k in range(8):
            m.rows.add(function(m.x[k % 4] * m.x[k // 2]) <= 9)
    assert_matches_pyomo(m)


def test_one_variable_in_several_places_of_a_shape(path):
    m = blank()
    for i, j, k in [(0, 1, 2)] * 3 + [(0, 0, 1), (1, 2, 2), (3, 3, 3), (0, 1, 0)] * 3:
        m.rows.add(m.x[i] * pyo.sin(m.x[j]) + 3 * m.x[k] <= 9)
    assert_matches_pyomo(m)


def test_an_undefined_branch_that_is_not_taken(path):
    m = blank((-0.5, 0.5, 2.0, -3.0))
    for x in list(m.x.values()) * 3:
        root = pyo.sqrt(x)  # shared by two branches
        inner = pyo.Expr_if(x >= 1, pyo.log(x - 1) * root, root * m.x[1] + pyo.asin(x))
        m.rows.add(pyo.exp(pyo.Expr_if(x >= 0, inner, (-x) ** 1.5 * m.x[2]) / 9) <= 9)
    assert_matches_pyomo(m)


def test_a_long_undefined_sum_in_a_branch_that_is_not_taken():
    m = blank()
    logs = sum(pyo.log(k * m.x[1]) for k in range(1, 40))
    m.rows.add(pyo.Expr_if(m.x[1] >= 0, logs, m.x[0] * m.x[1]) <= 9)
    assert_matches_pyomo(m)


@pytest.mark.parametrize("exponent", [0, 1, 2, 3])
def test_mutable_exponents_at_zero(exponent):
    m = blank((0.0, 1.0))
    m.p[0] = exponent
    m.rows.add(m.x[0] ** m.p[0] + m.x[1] <= 9)
    values, jacobian, (hessian,) = compiled(m)
    assert values[0] == 1 + (exponent == 0)
    assert jacobian.tolist() == [[exponent == 1, 1]]
    assert hessian[0, 0] == 2 * (exponent == 2)


def test_whole_exponents_after_fractional_ones(path):
    m = blank((0.0, 0.8))
    for exponent in [2.5, 3.5, 4.5, 5.5, 2, 3, 2.0, 12, 7.5, 2]:
        m.rows.add(m.x[0] ** exponent + m.x[1] <= 9)
    assert [hessian[0, 0] for hessian in compiled(m)[2]] == [0, 0, 0, 0, 2, 0, 2, 0, 0, 2]


def test_numpy_scalars(path):
    m = blank()
    for kind in [np.float64] * 4 + [np.float32, np.int64, np.int8, np.float64, np.uint8] * 2:
        m.rows.add(kind(3) * m.x[0] ** kind(2) - m.x[1] / kind(4) + m.x[2] * kind(5) <= kind(9))
    values, jacobian, _ = compiled(m)
    assert values == pytest.approx([3 * 0.49 + 0.1 + 6.5] * 14, rel=1e-14)
    assert jacobian == pytest.approx(np.tile([4.2, -0.25, 5, 0], (14, 1)), rel=1e-14)


def test_a_very_deep_expression():
    m = blank((0.7,))
    body, expected, slope = m.x[0], 0.7, 1.0
    for _ in range(3000):
        body, expected, slope = pyo.sin(body), math.sin(expected), slope * math.cos(expected)
    m.rows.add(body <= 9)
    values, jacobian, _ = compiled(m)
    assert (values[0], jacobian[0, 0]) == pytest.approx((expected, slope), rel=1e-11)


def test_an_expression_whose_tree_is_exponentially_larger_than_its_graph():
    m = blank((0.7,))
    body = m.x[0]
    for _ in range(8):
        body = pyo.sin(body) * pyo.cos(body)
    m.rows.add(body <= 9)
    assert_matches_pyomo(m)


def test_very_long_sums_nested_in_functions():
    count = 5000
    m = blank([1.0] * count)
    targets = np.linspace(0, 1, count)
    mean = sum(m.x.values()) / count
    spread = sum((m.x[k] - targets[k]) ** 2 for k in m.x)
    m.objective = pyo.Objective(expr=spread + count * (mean - 2) ** 2)
    pyo.assert_optimal_termination(pyo.SolverFactory("lobatto.ipopt").solve(m))
    assert [var.value for var in m.x.values()] == pytest.approx(targets + 0.75, abs=1e-8)


@pytest.mark.parametrize("spelling", ["upper", "ranged", "fixed"])
def test_a_long_sum_as_a_limit(spelling):
    m = blank((0.0,))
    m.q = pyo.Param(range(40), initialize=0.1, mutable=True)
    m.v = pyo.Var(range(40), initialize=0.1)
    m.v.fix()
    limit = sum((m.v if spelling == "fixed" else m.q).values())
    m.rows.add(m.x[0] <= limit if spelling == "upper" else pyo.inequality(0, m.x[0], limit))
    m.objective = pyo.Objective(expr=(m.x[0] - 9) ** 2)
    pyo.SolverFactory("lobatto.ipopt").solve(m)
    assert m.x[0].value == pytest.approx(4, abs=1e-6)


def test_refinement_of_expressions_thousands_of_levels_deep():
    def series(x):
        """1 / (1 - x / 2), by Horner's rule."""
        return functools.reduce(lambda total, _: 1 + total * x / 2, range(700), 1)

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.end = pyo.Var(m.t, bounds=(-1, 1)), pyo.Var()
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -series(m.x[t]))
    m.last = pyo.Constraint(expr=m.end == series(m.x[1]))
    m.x[0].fix(1)
    # (2 - x)^2 = 1 + 4 t
    assert lobatto.solve(m, tol=1e-5).parameters["end"] == pytest.approx(2 / 5**0.5, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_vectorizing_a_kernel_changes_no_bit(seed):
    m, form = blank(), random.Random(seed)
    for _ in range(5):
        body = random_expression(m, form, form, list(INTRINSICS.values()), SMOOTH + BRANCHING)
        m.rows.add(body <= 1)
    numbers = np.random.default_rng(seed)
    count = mapping._WORTH_VECTORIZING + 7  # so that the last batch is not full
    for group in program_of(m).rows.terms.groups:
        kernel = group.kernel
        for function in (kernel.value, kernel.gradient, kernel.hessian[0]):
            scalar = function.compiled.function
            inputs = [
                numbers.uniform(0, 2, (count, scalar.nnz_in(k))) for k in range(scalar.n_in())
            ]
            inputs[0] -= 1
            found = mapping.evaluate(function, *inputs)
            assert "vectorized" in vars(function.compiled) or not function.width
            for some in (slice(30), slice(-30, None)):  # too few to be vectorized
                one_by_one = mapping.evaluate(function, *(array[some] for array in inputs))
                assert np.array_equal(found[some], one_by_one, equal_nan=True)
