"""Linearised standard deviations of fitted parameters."""

import numpy as np

# Keeps the inverse finite when two parameters have the same effect on the signal.
_RIDGE = 1e-9
# The shared noise level counts as much as this many residual values of the voxel itself.
_SHARED_FREEDOM = 30


def linearised_deviation(
    signal: np.ndarray, tangents: np.ndarray, covariance: np.ndarray, real_pd: bool
) -> np.ndarray:
    """How far noise moves an unweighted least-squares fit of the parameters and proton density.

    Args:
        signal: (voxel, component), the fitted signal.
        tangents: (voxel, parameter, component), its derivative by each parameter, up to any
            multiple of the signal; zero for a parameter that is not fitted.
        covariance: (component, component), E[n nᴴ] of circular complex noise n.
        real_pd: whether the proton density's phase is known rather than fitted.

    Returns:
        (voxel, parameter); NaN for a parameter that is not fitted.
    """
    tiny = np.finfo(np.float64).tiny
    if not np.iscomplexobj(tangents):
        covariance = covariance.real
    precise = np.result_type(tangents, np.float64)
    signal, tangents = signal.astype(precise)[:, None], tangents.astype(precise)
    # What a change of proton density can mimic says nothing about the other parameters.
    along = np.vecdot(signal, tangents) / np.maximum(np.vecdot(signal, signal).real, tiny)
    tangents -= (along.real if real_pd else along)[:, :, None] * signal
    tangents = tangents.view(np.float64)
    length = np.sqrt(np.vecdot(tangents, tangents))
    tangents /= np.maximum(length, tiny)[:, :, None]
    normal = np.vecdot(tangents[:, None], tangents[:, :, None])
    inverse = np.linalg.inv(normal + _RIDGE * np.eye(normal.shape[1]))

    # Each parameter's error is the product of the noise with one of these.
    weights = (inverse @ tangents).view(precise)
    weights = weights.astype(np.complex64 if np.iscomplexobj(weights) else np.float32)
    level = max(np.diagonal(covariance).real.mean(), tiny)
    shape = (covariance / level).astype(weights.dtype)
    if np.count_nonzero(shape) == np.count_nonzero(np.diagonal(shape)):
        coloured = weights * np.diagonal(shape)
    else:
        coloured = (weights.reshape(-1, len(shape)) @ shape.T).reshape(weights.shape)
    # The ridge's share makes twin parameters very uncertain, where the inverse alone would not.
    variance = level * (np.vecdot(weights, coloured).real + _RIDGE * np.vecdot(inverse, inverse))
    return np.sqrt(np.maximum(variance, 0) / 2) / np.where(length > 0, length, np.nan)


def residual_noise(residuals: np.ndarray, freedom: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each voxel's white noise level √E|n|², from the norms of what the fits left unexplained.

    A few components say little, so a voxel's own estimate is blended with the median one of the
    voxels in `mask`. `freedom` counts the real numbers in each residual. All are (voxel,).
    """
    freedom = np.maximum(freedom, 1)
    energy = 2 * residuals.astype(np.float64) ** 2
    chi_squared_median = freedom * (1 - 2 / (9 * freedom)) ** 3  # Wilson and Hilferty
    estimates = (energy / chi_squared_median)[mask if mask.any() else energy > 0]
    shared = np.median(estimates) if len(estimates) else 0.0
    return np.sqrt((energy + _SHARED_FREEDOM * shared) / (freedom + _SHARED_FREEDOM))
