"""Small inputs and their undisturbed results, for the tests that disturb a run."""

import numpy as np

import coverblip_dist
from tests.support.experiment import experiment, write_spec

# Stopped early, since a run that has settled would hide a wrongly resumed state.
ITERATIONS = 5


class Study:
    """`scans[1]` and `scans[2]` are stores of that many slices; `raw` has their files."""

    def __init__(self, folder):
        self.spec = write_spec(folder)
        self.dictionary = coverblip_dist.dictionary(self.spec, folder / "dictionary.zarr")
        self.experiments = {slices: experiment(slices=slices) for slices in (1, 2)}
        self.raw, self.scans, self.results = {}, {}, {}
        for slices, made in self.experiments.items():
            self.raw[slices] = made.save(folder / f"raw-{slices}.npz")
            scan = folder / f"scan-{slices}.zarr"
            self.scans[slices] = coverblip_dist.import_scan(self.raw[slices], scan)
            self.results[slices] = self.reconstruct(folder / f"result-{slices}.zarr", slices)

    def reconstruct(self, target, slices=1, *, scan=None, dictionary=None, **options):
        inputs = scan or self.scans[slices], dictionary or self.dictionary
        return coverblip_dist.reconstruct(*inputs, target, max_iterations=ITERATIONS, **options)

    def command(self, target, slices=1, *, scan=None, dictionary=None):
        """The arguments that do what `reconstruct` does."""
        inputs = scan or self.scans[slices], dictionary or self.dictionary
        return "reconstruct", *inputs, target, "--max-iterations", ITERATIONS

    def assert_undisturbed(self, target):
        found = coverblip_dist.Result(target)
        slices = found.info["slices"]
        expected = self.results[slices]
        self.experiments[slices].assert_same_maps(found, expected)
        np.testing.assert_allclose(found["pd"], expected["pd"], atol=1e-2)
        np.testing.assert_allclose(found.info["objective"], expected.info["objective"], rtol=1e-2)
