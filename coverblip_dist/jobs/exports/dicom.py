"""A result as DICOM series."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.inputs import Location
from coverblip_dist.jobs.result import Result
from coverblip_dist.stores.exports import ExportPart
from coverblip_dist.stores.files.digests import digest
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.urls import local_file


def dicom_part(store: ResultStore, like: Location | None) -> ExportPart:
    """`like` is a DICOM file of the patient and the study to which the maps belong."""
    if find_spec("pydicom") is None:
        remedy = "install it with: pip install 'coverblip-dist[dicom]'"
        raise InputError("--format dicom", "needs pydicom", remedy)
    from coverblip_dist.formats.maps.dicom import DicomWriter, Quantity, read_study
    from coverblip_dist.report.colours import choose_scale

    # A made-up position must not claim to lie in the scanner's frame of reference.
    study = (
        None if like is None else read_study(local_file(like), store.geometry.affine is not None)
    )
    stamp = digest([store.identity, str(study)])

    def write(folder: Path) -> None:
        maps, quantities = Result(store.folder), {}
        mask = maps["mask"]
        for name, values in maps.items():
            tissue = values[mask] if mask.any() and name != "mask" else values
            tissue = abs(tissue) if np.iscomplexobj(tissue) else tissue
            scale = choose_scale(name, tissue, store.parameter_names)
            quantities[name] = Quantity(scale.title, scale.unit, (scale.low, scale.high))
        DicomWriter(store.geometry, study, stamp).write(folder, maps, quantities)

    return ExportPart("dicom", "maps", stamp, write)
