"""The sparse KKT system against dense linear algebra."""

import lobatto
import numpy as np
import pytest
from lobatto.runs.nlp.factoring import SingularMatrix
from lobatto.runs.nlp.kkt import NO_ENTRIES, KKTSystem, Linearization
from scipy.linalg import null_space
from support import discretized, regulator


@pytest.mark.parametrize("seed", range(6))
def test_solutions_and_inertia_as_values_and_active_sets_change(seed):
    draw, rows, columns = np.random.default_rng(seed), 5, 14
    lower = np.nonzero(np.tril(draw.random((columns, columns)) < 0.3) | np.eye(columns, dtype=bool))
    entries = np.nonzero(draw.random((rows, columns)) < 0.7)
    system = KKTSystem((rows, columns), lower, entries)
    for _ in range(4):
        hessian, jacobian = np.zeros((columns, columns)), np.zeros((rows, columns))
        hessian[lower], jacobian[entries] = (draw.normal(size=len(p[0])) for p in (lower, entries))
        hessian += np.tril(hessian, -1).T
        scale = draw.uniform(0.1, 10, system.size)
        scale[draw.choice(system.size, 4)] = 0.0
        free, held = scale[:columns] > 0, scale[columns:] > 0
        negative = system.factor(hessian[lower], jacobian[entries], np.zeros(system.size), scale)
        basis = null_space(jacobian[held][:, free])
        assert negative == (np.linalg.eigvalsh(basis.T @ hessian[free][:, free] @ basis) < 0).sum()
        dense = np.block([[hessian, jacobian.T], [jacobian, np.zeros((rows, rows))]])
        right, kept = draw.normal(size=(system.size, 2)), scale > 0
        expected = np.zeros(right.shape)
        expected[kept] = np.linalg.solve(dense[kept][:, kept], right[kept])
        assert system.solve(right, refinements=2) == pytest.approx(expected, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_singular_or_undefined_matrix_is_refused(entry):
    system = KKTSystem((1, 1), NO_ENTRIES, (np.array([0]), np.array([0])))
    with pytest.raises(SingularMatrix):
        system.factor(np.empty(0), np.array([entry]), np.array([1.0, 0.0]))


def test_a_linear_problem_follows_its_first_state():
    """The first control is undetermined under Radau, which leaves the matrix singular."""
    solved = lobatto.solve(discretized(regulator(), "radau", nfe=3, ncp=4))._solved
    point, y = solved.outcome.point, solved.outcome.y
    dx, dy = Linearization(solved.program, point, y, solved.sizes).solve(held=1.0 * point.fixed)
    later = solved.phases[0].layout.index[1:]
    assert dx[later] == pytest.approx(point.x[later], abs=1e-9)
    count = solved.program.constraint_count
    assert dy[:count] == pytest.approx(y[:count], abs=1e-9)


def staged_system(draw, stages=30, crowded=1):
    """Two states and a control per stage, shuffled, and some variables that are in every row."""
    columns, rows = 3 * stages + 2 + crowded, 2 * stages
    jacobian, hessian = np.zeros((rows, columns)), np.zeros((columns, columns))
    for k in range(stages):
        jacobian[2 * k : 2 * k + 2, 3 * k : 3 * k + 3] = draw.normal(size=(2, 3)) / 2
        jacobian[[2 * k, 2 * k + 1], [3 * k + 3, 3 * k + 4]] = -1.0
        hessian[3 * k + 2, 3 * k] = hessian[3 * k, 3 * k + 2] = draw.normal() / 4
    jacobian[:, columns - crowded :] = draw.normal(size=(rows, crowded))
    order = draw.permutation(columns)
    return (hessian + np.eye(columns))[order][:, order], jacobian[:, order]


@pytest.mark.parametrize("crowded", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_condensed_factors_serve_at_a_minimum_and_never_pass_a_saddle(seed, crowded):
    draw = np.random.default_rng(seed)
    hessian, jacobian = staged_system(draw, crowded=crowded)
    (rows, columns), lower, entries = jacobian.shape, np.tril(hessian).nonzero(), jacobian.nonzero()
    system = KKTSystem((rows, columns), lower, entries)
    scale = draw.uniform(0.5, 2, system.size)
    scale[[*draw.choice(columns, 2), columns + 7]] = 0.0
    kept, free = scale > 0, scale[:columns] > 0
    basis = null_space(jacobian[kept[columns:]][:, free])
    least = np.linalg.eigvalsh(basis.T @ hessian[free][:, free] @ basis)[0]
    for curvature in (0.1, 1e-9, -1e-9, -0.1):
        diagonal = np.append(np.full(columns, curvature - least), np.zeros(rows))
        matrices = hessian[lower], jacobian[entries], diagonal
        negative = system.factor_quickly(*matrices, scale, (0.0, 0.0))
        assert (negative > 0) == (curvature < 0)
        if curvature == 0.1:
            right, expected = draw.normal(size=system.size) * kept, np.zeros(system.size)
            dense = np.block([[hessian, jacobian.T], [jacobian, np.zeros((rows, rows))]])
            expected[kept] = np.linalg.solve(
                (dense + np.diag(diagonal))[kept][:, kept], right[kept]
            )
            assert system.step(right) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())
            assert "_factors" not in vars(system)
            assert system._condensed._height <= 8


@pytest.mark.parametrize("seed", range(3))
def test_dense_factors_serve_at_a_minimum_and_never_pass_a_saddle(seed):
    draw, rows, columns = np.random.default_rng(seed), 90, 120
    hessian, jacobian = np.diag(draw.normal(size=columns)), draw.normal(size=(rows, columns))
    hessian[3, 40] = hessian[40, 3] = 0.7
    lower, entries = np.tril(hessian).nonzero(), jacobian.nonzero()
    system = KKTSystem((rows, columns), lower, entries)
    scale = draw.uniform(0.05, 0.2, system.size)
    scale[[5, columns + 7]] = 0.0
    kept, free = scale > 0, scale[:columns] > 0
    basis = null_space(jacobian[kept[columns:]][:, free])
    least = np.linalg.eigvalsh(basis.T @ hessian[free][:, free] @ basis)[0]
    for curvature in (-0.1, -1e-9, 0.1):
        diagonal = np.append(np.full(columns, curvature - least), np.zeros(rows))
        matrices = hessian[lower], jacobian[entries], diagonal
        assert (system.factor_quickly(*matrices, scale, (0.0, 0.0)) > 0) == (curvature < 0)
    assert system.is_dense and system.is_factored_quickly()
    right, expected = draw.normal(size=system.size) * kept, np.zeros(system.size)
    dense = np.block([[hessian, jacobian.T], [jacobian, np.zeros((rows, rows))]])
    expected[kept] = np.linalg.solve((dense + np.diag(diagonal))[kept][:, kept], right[kept])
    assert system.refined(right, system.step(right)) == pytest.approx(expected, abs=1e-7)


def test_nearly_dependent_rows_are_left_to_pivoting():
    jacobian = np.array([[1.0, 1.0, 0.0], [1.0, 1.0, 1e-5]])
    system = KKTSystem((2, 3), (np.arange(3),) * 2, jacobian.nonzero())
    matrices = np.ones(3), jacobian[jacobian != 0], np.zeros(5)
    assert system.factor_quickly(*matrices, np.ones(5), (0.0, 0.0)) == 0
    right = np.array([0, 0, 0, 1, 1 + 1e-5])
    found = system.refined(right, system.step(right))
    assert found[:3] == pytest.approx([0.5, 0.5, 1], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_paired_ordering_serves_later_matrices(seed):
    draw = np.random.default_rng(seed)
    hessian, jacobian = staged_system(draw)
    lower, entries = np.nonzero(np.tril(hessian)), np.nonzero(jacobian)
    system = KKTSystem(jacobian.shape, lower, entries)
    dense = np.block([[hessian, jacobian.T], [jacobian, np.zeros((len(jacobian),) * 2)]])

    def check():
        diagonal, right = np.zeros(system.size), draw.normal(size=system.size)
        diagonal[: len(hessian)] = 10 ** draw.uniform(-3, 6, len(hessian))  # as from a barrier
        system.factor(hessian[lower], jacobian[entries], diagonal)
        expected = np.linalg.solve(dense + np.diag(diagonal), right)
        assert system.solve(right, refinements=2) == pytest.approx(expected, rel=1e-7, abs=1e-10)

    check()
    system.pair_anew()
    check()
    check()
