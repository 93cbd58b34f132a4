"""From the last iterate to maps, with their fit, standard deviations and foreground."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from coverblip_dist.pipelines.match import maps
from coverblip_dist.pipelines.match.matcher import Matcher
from coverblip_dist.pipelines.reconstruct.iteration import BlockProblem, Images
from coverblip_dist.search.projection import Projection
from coverblip_dist.solver import prior
from coverblip_dist.solver.loop import Iterate, Measurements, State, Trial, prior_noise
from coverblip_dist.solver.settings import Settings
from coverblip_dist.stores.result import ResultStore

# The iterate lies on the cone already, so the search need only keep its atom.
KEEP_EPSILON = 1e6
# The foreground starts no lower than this many standard deviations of a coefficient.
FOREGROUND_NOISES = 3.0
PROBES = 2
PROBE_SIZE = 0.3  # of the noise: small enough for the prior to answer linearly


def write_maps(
    problem: BlockProblem,
    scan: Measurements,
    settings: Settings,
    state: State,
    matcher: Matcher,
    result: ResultStore,
) -> list[maps.MapSummary]:
    """Write one slice of `result`. `matcher` searches by tree, whatever the method was."""
    assert state.current is not None
    response = state.response or scan.gain
    variance = scan.noise_variance(state.objective[-1]) / response**2
    noise = (variance * scan.noise_gain) ** 0.5
    with_prior = settings.has_prior and len(state.objective) > 1 and noise > 0
    finish = _Finish(
        problem.images,
        matcher,
        result,
        state.current,
        settings.refine,
        response,
        covariance=variance * problem.images.encoding.moments()[1],
        noise=noise,
        prior_noise=prior_noise(scan, state, 1 / response) if with_prior else 0.0,
    )
    level = maps.foreground_level(problem.each_block(finish.survey))
    if len(state.objective) > 1:  # before that, the misfit is aliasing rather than noise
        level = max(level, FOREGROUND_NOISES * noise)
    return problem.each_block(partial(finish.write, level), "Writing maps")


@dataclass(frozen=True)
class _Finish:
    images: Images
    matcher: Matcher
    result: ResultStore
    iterate: Iterate
    refine: bool
    response: float
    covariance: np.ndarray
    noise: float
    prior_noise: float

    def survey(self, block: int) -> np.ndarray:
        """Keep what the data say of each voxel, before prior and cone; return its histogram."""
        full_step = Trial(self.iterate, None, 0.0, 1 / self.response, 0.0, False)
        self.images.workspace.put(f"measured/{block}", self.images.stepped(full_step, block))
        return maps.level_histogram(maps.signal_sizes(self._voxels(block)))

    def write(self, level: float, block: int) -> maps.MapSummary:
        images, voxels = self.images, self._voxels(block)
        measured = images.get("measured", block).reshape(voxels.shape)
        found = self._project(voxels, block, self.refine, self.covariance)
        sizes = maps.signal_sizes(voxels)
        mask = sizes > level
        assert found.deviation is not None
        if self.prior_noise:
            found.deviation[...] *= self._noise_kept(voxels, found, mask, block)
        pd = images.balance(found.pd.reshape(*images.blocks.shape(block), 1), block).ravel()
        found = found._replace(pd=pd, fit=_correlation(measured, found.signal))
        if images.balanced:  # what no coil sees has no estimate
            found.atom[images.get("balance", block).ravel() == 0] = -1
            found.parameters[found.atom < 0] = np.nan
        store = self.matcher.store
        ranges = {name: store.parameter_ranges[name] for name in store.parameter_names}
        self.result.write_block(images.slice_index, block, maps.block_maps(found, ranges, mask))
        place = images.blocks, images.slice_index, block
        return maps.summarise_block(found, measured, mask, ranges, *place, images.fixed(block))

    def _voxels(self, block: int) -> np.ndarray:
        image = self.images.get(f"{self.iterate.name}/x", block)
        image = image if self.iterate.scale == 1 else np.float32(self.iterate.scale) * image
        return image.reshape(-1, image.shape[-1])

    def _project(
        self,
        voxels: np.ndarray,
        block: int,
        refine: bool,
        covariance: np.ndarray | None = None,
        chosen: np.ndarray | slice = slice(None),
    ) -> Projection:
        fixed = self.images.fixed(block)
        return self.matcher.project(
            voxels[chosen],
            start=self.images.get(f"{self.iterate.name}/atom", block)[chosen],
            epsilon=KEEP_EPSILON,
            refine=refine,
            fixed=fixed and {column: values[chosen] for column, values in fixed.items()},
            covariance=covariance,
        )

    def _noise_kept(
        self, voxels: np.ndarray, found: Projection, mask: np.ndarray, block: int
    ) -> np.ndarray:
        """(voxel, parameter): the share of a parameter's noise that passes the prior.

        Measured by sending seeded noise through the prior and the projection, and averaging the
        squared answer over each voxel's neighbours in the foreground.
        """
        images = self.images
        assert found.deviation is not None
        plain = images.denoised(partial(images.get, "measured"), block, self.prior_noise)
        centre = found.parameters[mask]
        if not self.refine:
            centre = self._project(voxels, block, True, chosen=mask).parameters
        squares = np.zeros_like(found.deviation)
        for probe in range(PROBES):
            moved = images.denoised(partial(self._probed, probe), block, self.prior_noise) - plain
            answer = self._project(voxels + moved.reshape(voxels.shape), block, True, chosen=mask)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                share = (answer.parameters - centre) / (PROBE_SIZE * found.deviation[mask])
            squares[mask] += np.fmin(np.square(share), 9) / PROBES
        shape = (*images.blocks.shape(block), -1)
        counts = _neighbourhood_sums(mask.astype(np.float32).reshape(shape))
        means = _neighbourhood_sums(squares.reshape(shape)) / np.maximum(counts, 1)
        kept = np.clip(
            np.sqrt(means).reshape(squares.shape), prior.least_noise_kept(len(shape) - 1), 1
        )
        return np.where(mask[:, None], kept, np.float32(1))

    def _probed(self, probe: int, block: int) -> np.ndarray:
        measured = self.images.get("measured", block)
        random = np.random.default_rng([probe, block])
        noise = random.standard_normal(2 * measured.size, np.float32).view(np.complex64)
        return measured + np.float32(PROBE_SIZE * self.noise / 2**0.5) * noise.reshape(
            measured.shape
        )


def _correlation(measured: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """(voxel,) from 0 to 1, safe at any scale of the data."""
    sizes = maps.signal_sizes(measured).astype(np.float64) * maps.signal_sizes(matched)
    overlap = np.abs(np.vecdot(matched, measured))
    return np.minimum(overlap / np.where(sizes > 0, sizes, np.inf), 1).astype(np.float32)


def _neighbourhood_sums(values: np.ndarray) -> np.ndarray:
    """Sums of (*matrix, column) over boxes of about 25 voxels."""
    reach = 2 if values.ndim == 3 else 1
    for axis in range(values.ndim - 1):
        lines = np.moveaxis(values, axis, 0)
        sums = lines.copy()
        for shift in range(1, reach + 1):
            sums[shift:] += lines[:-shift]
            sums[:-shift] += lines[shift:]
        values = np.moveaxis(sums, 0, axis)
    return values
