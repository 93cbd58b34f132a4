"""Fingerprints from the keys of a spec, as users write them."""

import numpy as np

from coverblip_dist.formats.sequences.spec import read_spec

GRID = {"t1_ms": 1000, "t2_ms": 100}


def sequence_of(**keys):
    return read_spec({"sequence": {"model": "fisp", **keys}, "grid": GRID}).model.sequence


def fingerprints(keys, **tissues):
    """(atom, frame) for numbers or (atom,) arrays of each parameter."""
    columns = np.broadcast_arrays(*map(np.atleast_1d, tissues.values()))
    model = read_spec({"sequence": {"model": "fisp", **keys}, "grid": tissues}).model
    return model.simulate(dict(zip(tissues, columns, strict=True)))


def misfit(found, expected):
    """The largest relative error of any fingerprint."""
    assert np.squeeze(found).shape == np.squeeze(expected).shape
    return np.max(np.linalg.norm(found - expected, axis=-1) / np.linalg.norm(expected, axis=-1))
