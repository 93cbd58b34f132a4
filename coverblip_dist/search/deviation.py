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
    signal, tangents = signal.astype(np.complex128), tangents.astype(np.complex128)
    direction = signal / np.maximum(np.linalg.norm(signal, axis=1, keepdims=True), tiny)
    # What a change of proton density can mimic says nothing about the other parameters.
    along = np.einsum("vc,vpc->vp", direction.conj(), tangents)
    tangents -= (along.real if real_pd else along)[:, :, None] * direction[:, None, :]
    length = np.linalg.norm(tangents, axis=2)
    tangents /= np.maximum(length, tiny)[:, :, None]

    variances = np.diagonal(covariance)
    if np.count_nonzero(covariance) == np.count_nonzero(variances):
        coloured = tangents * variances.real
    else:
        coloured = (tangents.reshape(-1, len(covariance)) @ covariance.T).reshape(tangents.shape)
    inverse = np.linalg.inv(_products(tangents, tangents) + _RIDGE * np.eye(tangents.shape[1]))
    # The ridge's share makes such twins very uncertain, where the inverse alone would not.
    noise = _products(tangents, coloured) + _RIDGE * variances.real.mean() * np.eye(len(length.T))
    variance = np.einsum("vpq,vqp->vp", inverse @ noise, inverse) / 2
    return np.sqrt(np.maximum(variance, 0)) / np.where(length > 0, length, np.nan)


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


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(voxel, p, q): the real part of left[p]ᴴ right[q]."""
    return np.einsum("vpc,vqc->vpq", left.view(np.float64), right.view(np.float64))
