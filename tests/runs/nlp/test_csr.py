"""The unchecked sparse operations against dense ones."""

import numpy as np
import pytest
from lobatto.runs.nlp import csr
from scipy import sparse


def random_matrix(draw, height, width):
    count = height * width // 2
    rows, columns = (
        draw.integers(max(height, 1), size=count),
        draw.integers(max(width, 1), size=count),
    )
    data, dense = draw.normal(size=count), np.zeros((height, width))
    np.add.at(dense, (rows, columns), data)
    assert csr.Entries(rows, columns, height, width).times(data, np.ones(width)) == pytest.approx(
        dense.sum(axis=1)
    )
    return csr.from_entries(rows, columns, data, (height, width)), dense


@pytest.mark.parametrize("wide_indices", [False, True])
@pytest.mark.parametrize("shape", [(5, 7, 4), (1, 1, 1), (0, 3, 2), (3, 0, 2), (4, 3, 0)])
def test_each_operation(shape, wide_indices):
    draw = np.random.default_rng(0)
    (left, first), (right, second) = (
        random_matrix(draw, *shape[:2]),
        random_matrix(draw, *shape[1:]),
    )
    assert vars(left).keys() >= vars(sparse.csr_array(np.eye(2))).keys() - {
        "_has_canonical_format",
        "_has_sorted_indices",
    }
    if wide_indices:
        left.indices, left.indptr = left.indices.astype(np.int64), left.indptr.astype(np.int64)
    rows = draw.integers(max(shape[0], 1), size=2 * shape[0])
    for found, expected in (
        (csr.product(left, right), first @ second),
        (csr.take_rows(left, rows), first[rows]),
        (csr.identity(shape[0]), np.eye(shape[0])),
    ):
        found.check_format(full_check=True)
        assert found.toarray() == pytest.approx(expected)
    x, y = draw.normal(size=2 * shape[1])[::2], draw.normal(size=shape[0])
    assert csr.times(left, x, y) == pytest.approx(first @ x + y)
    assert csr.Product(left, y).times(x) == pytest.approx(y * (first @ x))
    assert csr.Product(left, y).weighted_sum(y) == pytest.approx(y**2 @ first)
    assert csr.weighted_sum(left, y) == pytest.approx(y @ first)


@pytest.mark.parametrize("column", [-1, 2])
def test_an_entry_outside_the_matrix_is_refused(column):
    with pytest.raises(IndexError):
        csr.from_entries(np.array([0]), np.array([column]), np.ones(1), (2, 2))
