import numpy as np
import pytest
from scipy.spatial import KDTree

from coverblip_dist.encoding.acquisitions import SAMPLINGS, coil_map, trajectory, trajectory_shape


@pytest.mark.parametrize("name", SAMPLINGS)
@pytest.mark.parametrize("matrix", [(45, 64), (256, 256), (21, 24, 10)])
def test_all_frames_together_fill_k_space(name, matrix):
    points = trajectory(name, matrix, 400)
    assert points.shape == (*trajectory_shape(name, matrix, 400), len(matrix))
    assert (abs(points) <= np.array(matrix) / 2 + 1e-3).all()
    grid = np.indices(matrix).reshape(len(matrix), -1).T - np.array(matrix) // 2
    if name != "epi":
        grid = grid[np.linalg.norm(2 * grid / matrix, axis=1) < 0.95]
    gaps, _ = KDTree(points.reshape(-1, len(matrix))).query(grid)
    assert gaps.max() <= (0 if name == "epi" else 0.8)


@pytest.mark.parametrize("matrix", [(15, 18), (9, 8, 11)])
@pytest.mark.parametrize("coils", [1, 2, 7])
def test_coils_are_distinct_and_their_squares_sum_to_one(matrix, coils):
    maps = np.array([coil_map(matrix, coils, coil) for coil in range(coils)])
    np.testing.assert_allclose(np.linalg.norm(maps, axis=0), np.ones(matrix), rtol=1e-5)
    assert np.linalg.matrix_rank(maps.reshape(coils, -1), 1e-2) == coils
