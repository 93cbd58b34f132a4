"""Coils stay where they are while the object moves, so in each pose it sees other sensitivities.

Those are nearly a mixture of the first pose's, because a coil array spans smooth fields that a
small movement turns into one another. Undoing the mixture lets one set of coil maps serve.
"""

import numpy as np

from coverblip_dist.corrections.centre import Centre, CentreModel

MOST_COILS = 12  # virtual ones; weaker ones stay as they are
# The price, in misfits, of a mixture's squared distance from the identity at a movement of USUAL
# fields of view. It keeps small movements from explaining the model's errors.
PRICE, USUAL = 0.1, 0.03
ITERATIONS = 40  # what a fit leaves undone would pass for a mixture
LEAST_SPREAD = 0.05  # of the main direction of the movement, for another to count


def unmixings(
    matrix: tuple[int, ...],
    basis: np.ndarray,
    centre: Centre,
    displacements: np.ndarray,
    pose_of_frame: np.ndarray,
) -> np.ndarray:
    """(pose, coil, coil) matrices that take samples to the coils as the first pose sees them.

    `centre` has its motion undone. The mixture is linear in `displacements` (pose, parameter),
    which are in fields of view.
    """
    virtual = centre.virtual_coils(MOST_COILS)
    centre, coils = centre.compressed(MOST_COILS), len(virtual)
    amounts, spreads, _ = np.linalg.svd(displacements, full_matrices=False)
    amounts = (amounts * spreads)[:, spreads > LEAST_SPREAD * spreads[0]]
    amounts = (amounts / max(USUAL, np.abs(amounts).max() / 2)).astype(np.float32)

    model, roots = CentreModel(matrix, basis, centre), np.sqrt(centre.band_pass)
    predicted = model.predict(model.fit(centre.values, iterations=ITERATIONS))
    residual = (roots * (centre.values - predicted)).reshape(coils, -1)
    effects = []
    for amount in amounts[pose_of_frame].T:
        effect = (amount - amount.mean())[:, None] * predicted
        # Only the part that other images cannot imitate shows in the residual.
        effects += list((roots * (effect - model.predict(model.fit(effect)))).reshape(coils, -1))
    rows = np.array(effects, complex)
    ridge = (PRICE * np.vdot(residual, residual).real + 1e-30) * np.eye(len(rows))
    slopes = np.linalg.solve(rows.conj() @ rows.T + ridge, rows.conj() @ residual.T)
    changes = np.einsum("pd,dio->poi", amounts, slopes.reshape(-1, coils, coils))
    # A common gain is left alone: the subspace's errors would decide it.
    covariance = (roots * predicted).reshape(coils, -1)
    covariance = covariance @ covariance.conj().T
    gains = np.einsum("poi,io->p", changes, covariance).real / np.trace(covariance).real
    changes -= gains[:, None, None] * np.eye(coils)
    mixtures = np.eye(virtual.shape[1]) + virtual.conj().T @ changes @ virtual
    return np.linalg.inv(mixtures).astype(np.complex64)
