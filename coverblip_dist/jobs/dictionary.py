"""The job `dictionary`: simulate a spec or import a file, compress it and build its trees."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, NamedTuple

from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays.named import file_kind, source_files, split_name
from coverblip_dist.formats.dictionaries.fingerprints import open_fingerprints, read_basis
from coverblip_dist.pipelines.dictionary.build import build, is_planned, save_plan
from coverblip_dist.pipelines.dictionary.plan import BASIS_CONVENTIONS, GivenBasis, Plan, make_plan
from coverblip_dist.pipelines.dictionary.sources import BLOCK_BYTES, Imported, Simulated, Source
from coverblip_dist.runtime.cluster import Cluster
from coverblip_dist.runtime.connect import connect
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.stores.base import is_store
from coverblip_dist.stores.dictionary import DictionaryStore
from coverblip_dist.stores.digests import digest, digest_file
from coverblip_dist.stores.folder import Folder, Location
from coverblip_dist.stores.writer import Writer, writing

log = logging.getLogger(__name__)
Rank = int | Literal["full"] | None


def dictionary(
    source: Any,
    target: Location,
    *,
    rank: Rank = None,
    energy: float | None = None,
    basis: Any = None,
    conjugate_basis: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
    select: str | None = None,
    cluster: Cluster | None = None,
    overwrite: bool = False,
) -> str:
    """Make a dictionary store, and return its location.

    Args:
        source: a spec, as a .toml file or a mapping with `sequence` and `grid`; or fingerprints,
            as a .npz, .mat or HDF5 file, a mapping of arrays or one array.
        target: the store, a path or a URL.
        rank: the components to keep, or "full" for no compression.
        energy: instead, the share of the atoms' energy to keep. Without either, 0.99999 is
            kept, in at most 200 components.
        basis: another program's (frame, component) basis, as a file or an array.
        conjugate_basis: True for MATLAB's convention, in which coefficients = fingerprints * V;
            False for ours, time series = basis @ coefficients.
        parameters: for fingerprints whose file does not name them: by name, in the order of
            the axes, an array, a range such as "200:10:300", "VARIABLE" or "TABLE[COLUMN]".
        select: the part of the array of fingerprints to use, such as ":,:,:,2".
        cluster: where to run.
        overwrite: replace the store that the target holds.
    """
    with (
        _requested(source, rank, energy, basis, parameters, select, conjugate_basis) as request,
        writing(DictionaryStore, target, request.recipe, overwrite, request.files) as writer,
    ):
        if not writer.finished:
            with connect(cluster) as pool:
                request.make(writer, pool)
        return str(writer.store.folder)


def estimate_dictionary(
    source: Any, target: Location, *, cluster: Cluster | None = None, **options: Any
) -> str:
    """What `dictionary` would make and how long it would take. Nothing is written."""
    with _requested(source, **options) as request, connect(cluster) as pool:
        return request.plan(Folder.at(target), pool).summary(request.atoms.source, pool.slots)


def dictionary_identity(source: Any) -> str:
    """A hash of a store, or of the source of one. A bad source is refused."""
    if is_store(source):
        return DictionaryStore.open(source).identity
    with open_atoms(source) as atoms:
        return digest(atoms.recipe)


def dictionary_frames(source: Any) -> int:
    """The length of the fingerprints of a store, or of the source of one."""
    if is_store(source):
        return DictionaryStore.open(source).frames
    with open_atoms(source) as atoms:
        return atoms.source.frames


def open_or_build_dictionary(
    source: Any, folder: Folder, pool: Pool, rank: Rank = None
) -> DictionaryStore:
    """Open a store; or build one from a source in `folder`, resuming an earlier start."""
    if is_store(source):
        return DictionaryStore.open(source)
    with (
        _requested(source, rank) as request,
        writing(DictionaryStore, folder, request.recipe, inputs=request.files) as writer,
    ):
        if not writer.finished:
            request.make(writer, pool)
        return writer.store


class OpenAtoms(NamedTuple):
    """A source with its part of a recipe, the files it is read from, and the choices made."""

    source: Simulated | Imported
    recipe: dict[str, Any]
    files: tuple[Path, ...]
    notes: list[str]


@contextmanager
def open_atoms(
    source: Any, parameters: Mapping[str, Any] | None = None, select: str | None = None
) -> Iterator[OpenAtoms]:
    """Open a spec or a file of fingerprints."""
    if is_store(source):
        remedy = "give a .toml spec or a file of fingerprints"
        raise InputError(Folder.at(source), "is a store", remedy)
    is_path = isinstance(source, str | os.PathLike)
    path, variable = split_name(source) if is_path else (None, None)
    is_mapped_spec = isinstance(source, Mapping) and ("sequence" in source or "grid" in source)
    if is_mapped_spec or (path is not None and file_kind(path) is None):
        from coverblip_dist.formats.sequences.spec import read_spec

        label = str(path or "the spec")
        if parameters or select:
            cause = "--parameter and --select describe a file of fingerprints, and this is a spec"
            raise InputError(label, cause, "leave them out")
        spec = read_spec(source)
        recipe = {"sequence": digest(spec.model.to_json()), "grid": digest(spec.grid.to_json())}
        yield OpenAtoms(Simulated(label, spec.model, spec.grid), recipe, spec.files, [])
        return
    with open_fingerprints(source, parameters, select) as file:
        files = source_files(source)
        content = [digest_file(name) for name in files] if is_path else source
        recipe = {
            "fingerprints": digest([content, variable, select]),
            "parameters": digest(list(file.parameters.items())),
        }
        yield OpenAtoms(
            Imported(str(path or "the dictionary given"), file), recipe, files, file.notes
        )


def require_table(source: Source, pool: Pool) -> None:
    """The driver holds a file's parameters, and works on a column of them at a time."""
    if isinstance(source, Imported):
        table_bytes = source.count * (12 * len(source.names) + 8)
        pool.require(2 * table_bytes, source.label, f"the parameters of {source.count:,} atoms")
        if loaded_bytes := source.file.loaded_bytes:
            what = "a MATLAB array, which is loaded whole unless it was saved with -v7.3,"
            pool.require(loaded_bytes + 2 * table_bytes + BLOCK_BYTES, source.label, what)


@dataclass
class _Request:
    atoms: OpenAtoms
    rank: Rank
    energy: float | None
    basis: GivenBasis | None
    files: tuple[Path, ...]

    @property
    def recipe(self) -> dict[str, Any]:
        basis = None if self.basis is None else digest(self.basis.values)
        return {**self.atoms.recipe, "rank": self.rank, "energy": self.energy, "basis": basis}

    def plan(self, target: Folder, pool: Pool) -> Plan:
        for note in self.atoms.notes:
            log.info("%s: %s", self.atoms.source.label, note)
        require_table(self.atoms.source, pool)
        if self.basis is not None and isinstance(self.atoms.source, Imported):
            _check_convention(self.atoms.source, self.basis)
        return make_plan(self.atoms.source, target, pool, self.rank, self.energy, self.basis)

    def make(self, writer: Writer[DictionaryStore], pool: Pool) -> None:
        source = self.atoms.source
        if not is_planned(writer.store):
            plan = self.plan(writer.store.folder, pool)
            log.info("Dictionary: %s", plan.summary(source, pool.slots))
            origin: dict[str, Any] = {"notes": self.atoms.notes}
            if isinstance(source, Simulated):
                origin = {"model": source.model.to_json(), "grid": source.grid.to_json()}
            save_plan(writer, source, plan, sources=[file.name for file in self.files], **origin)
        build(writer, source, pool)


@contextmanager
def _requested(
    source: Any,
    rank: Rank = None,
    energy: float | None = None,
    basis: Any = None,
    parameters: Mapping[str, Any] | None = None,
    select: str | None = None,
    conjugate_basis: bool | None = None,
) -> Iterator[_Request]:
    if conjugate_basis and basis is None:
        raise InputError("--conjugate-basis", "there is no basis", "give --basis too")
    if energy is not None and (rank is not None or basis is not None):
        raise InputError("--energy", "chooses the rank of a new basis", "drop --rank and --basis")
    if energy is not None and not 0 < energy < 1:
        remedy = "give a share below 1, such as 0.9999, or --rank full"
        raise InputError("--energy", f"{energy} is not between 0 and 1", remedy)
    is_count = isinstance(rank, Integral) and not isinstance(rank, bool) and rank >= 1
    if not (rank is None or rank == "full" or is_count):
        raise InputError("--rank", f"{rank!r} is not a rank", "give a number from 1, or full")
    with ExitStack() as stack:
        atoms = stack.enter_context(open_atoms(source, parameters, select))
        given = None if basis is None else _basis_for(atoms, basis, conjugate_basis)
        label, most, what = atoms.source.label, atoms.source.frames, "frames"
        if given is not None:
            label, most, what = given.label, given.values.shape[1], "components"
            rank = None if rank == "full" else rank
        if isinstance(rank, Integral) and (rank := int(rank)) > most:
            cause = f"has {most} {what}, too few for rank {rank}"
            raise InputError(label, cause, f"give --rank {most} or less, or full")
        files = (*atoms.files, *source_files(basis))
        yield _Request(atoms, rank, None if energy is None else float(energy), given, files)


def _basis_for(atoms: OpenAtoms, basis: Any, conjugate: bool | None) -> GivenBasis:
    (values, label), source = read_basis(basis), atoms.source
    in_doubt = conjugate is None and bool(abs(values.imag).max() > 1e-4)
    given = GivenBasis(values.conj() if conjugate else values, label, in_doubt)
    frames, components = given.values.shape
    if isinstance(source, Imported) and source.frames == components != frames:
        source.compressed_by = given.values
        atoms.notes.append(f"Its {components} values per atom are coefficients in the basis.")
    if source.frames != frames:
        cause = f"the basis has {frames} frames and the dictionary {source.frames}"
        raise InputError(given.label, cause, "give the basis of this sequence")
    return given


def _check_convention(source: Imported, basis: GivenBasis) -> None:
    """Coefficients cannot show whether a complex basis or its conjugate expands them."""
    if source.compressed_by is None or not basis.in_doubt:
        return
    cause = "this basis is complex, and the dictionary's coefficients do not show its convention"
    if source.file.is_matlab:
        raise InputError(basis.label, cause, BASIS_CONVENTIONS)
    log.warning("%s: %s. It was not conjugated. %s", basis.label, cause, BASIS_CONVENTIONS)
