"""DICOM maps, judged by dciodvfy and dcm2niix."""

import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from nibabel.affines import apply_affine
from pydicom.dataset import Dataset, FileMetaDataset

from coverblip_dist import InputError, export
from tests.conftest import missing
from tests.support.stored import oblique, random_maps, store_result


def run(program, *arguments):
    if not shutil.which(program):
        missing(f"{program} is not installed")
    done = subprocess.run([program, *arguments], capture_output=True, text=True, errors="replace")
    return done.stdout + done.stderr


def assert_valid(folder):
    for series in folder.glob("[!.]*"):
        lines = run("dciodvfy", series / "0001.dcm").splitlines()
        assert "MRImage" in lines
        assert not [line for line in lines if line.startswith("Error")], series


def scanners_file(path):
    file = Dataset()
    file.SpecificCharacterSet, file.PatientName, file.PatientID = "ISO_IR 100", "Müller^Zoë", "77"
    file.StudyInstanceUID, file.FrameOfReferenceUID = "1.2.826.0.1.5", "1.2.826.0.1.6"
    file.SeriesInstanceUID, file.SOPInstanceUID = "1.2.826.0.1.7", "1.2.826.0.1.8"
    file.StudyDate, file.BodyPartExamined, file.OperatorsName = "20250102", "BRAIN", "Doe"
    file.SOPClassUID, file.file_meta = pydicom.uid.MRImageStorage, FileMetaDataset()
    file.save_as(path, implicit_vr=True, enforce_file_format=True)
    return path


@pytest.mark.parametrize(
    ("matrix", "heights_mm", "mirror"),
    [((9, 6), [0], 1), ((9, 6, 5), [0], -1), ((7, 10), [0, 12, 6, 18], 1), ((9, 6), None, 1)],
)
def test_dcm2niix_gives_the_values_and_positions_of_the_nifti(tmp_path, matrix, heights_mm, mirror):
    maps = random_maps((len(heights_mm or [0]), *matrix), ["t1_ms", "b0_hz"])
    maps["b0_hz"] -= 1000
    geometry = heights_mm and oblique(matrix, heights_mm, mirror)
    result = store_result(tmp_path / "result.zarr", maps, geometry)
    export(result, tmp_path / "nifti")
    export(result, tmp_path / "dicom", format="dicom")
    for name, file, factor in (("t1_ms", "anat/*T1map", 1000), ("b0_hz", "fmap/*fieldmap", 1)):
        run("dcm2niix", "-f", name, "-o", tmp_path, tmp_path / "dicom" / name)
        theirs = nibabel.load(tmp_path / f"{name}.nii")
        ours = nibabel.load(next((tmp_path / "nifti/sub-01").glob(f"{file}.nii.gz")))
        voxels = np.argwhere(np.ones(ours.shape))
        places = apply_affine(np.linalg.inv(theirs.affine) @ ours.affine, voxels)
        np.testing.assert_allclose(places, np.rint(places), atol=1e-3)
        assert places.min() > -0.5
        found = np.atleast_3d(theirs.get_fdata())[tuple(np.rint(places).astype(int).T)]
        np.testing.assert_allclose(found, factor * ours.get_fdata().ravel(), atol=0.02)


def test_the_files_are_valid_and_name_no_one(tmp_path, coverblip):
    maps = random_maps((3, 5, 8), ["t2_ms", "b0_hz", "é$" * 30])
    maps["t2_ms"][0, 1, 2] = maps["b0_hz"][0, 1, 2] = np.nan
    maps["b0_hz"] -= 500
    maps["pd"] *= 1e-12
    result = store_result(tmp_path / "result.zarr", maps, oblique((5, 8), [0, 4, 11]))
    coverblip("export", result, tmp_path / "dicom", "--format", "dicom")
    assert_valid(tmp_path / "dicom")
    files = [pydicom.dcmread(path) for path in (tmp_path / "dicom").glob("*/*.dcm")]
    assert len({file.SOPInstanceUID for file in files}) == 3 * len(maps)
    assert len({file.SeriesInstanceUID for file in files}) == len(maps)
    assert not any(file.PatientName or file.PatientID or file.StudyDate for file in files)
    for name, unit in (("t2_ms", "ms"), ("b0_hz", "Hz"), ("pd", "[arb'U]")):
        file = pydicom.dcmread(tmp_path / "dicom" / name / "0001.dcm")
        (mapping,) = file.RealWorldValueMappingSequence
        assert mapping.MeasurementUnitsCodeSequence[0].CodeValue == unit
        pixels = file.pixel_array[file.pixel_array != file.get("PixelPaddingValue")]
        expected = abs(maps[name][0]) if name == "pd" else maps[name][0]
        expected = np.sort(expected[np.isfinite(expected)])
        found = np.sort(pixels) * mapping.RealWorldValueSlope
        np.testing.assert_allclose(found, expected, atol=3e-5 * abs(expected).max())


def test_the_maps_join_the_study_of_a_file(tmp_path):
    maps, like = random_maps((1, 5, 8), ["t1_ms"]), scanners_file(tmp_path / "IM1")
    placed = store_result(tmp_path / "placed.zarr", maps, oblique((5, 8), [0]))
    export(placed, tmp_path / "placed", format="dicom", like=like)
    assert_valid(tmp_path / "placed")
    file = pydicom.dcmread(tmp_path / "placed/t1_ms/0001.dcm")
    assert (file.PatientName, file.PatientID, file.StudyDate) == ("Müller^Zoë", "77", "20250102")
    assert (file.StudyInstanceUID, file.FrameOfReferenceUID) == ("1.2.826.0.1.5", "1.2.826.0.1.6")
    assert file.SeriesInstanceUID != "1.2.826.0.1.7" and "OperatorsName" not in file
    export(placed, tmp_path / "placed", format="dicom", like=like)
    with pytest.raises(InputError, match="--overwrite"):
        export(placed, tmp_path / "placed", format="dicom")

    export(store_result(tmp_path / "r.zarr", maps), tmp_path / "lost", format="dicom", like=like)
    lost = pydicom.dcmread(tmp_path / "lost/t1_ms/0001.dcm")
    assert lost.FrameOfReferenceUID != file.FrameOfReferenceUID


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("out", {"format": "dicom", "like": __file__}, "DICOM"),
        ("out", {"format": "dicom", "like": "absent.dcm"}, "no such file"),
        ("out", {"like": __file__}, "--format dicom"),
        ("out", {"format": "dicom", "subject": "02"}, "--subject"),
        ("out", {"format": "png"}, "nifti or dicom"),
        ("out.npz", {"format": "dicom"}, "choice of formats"),
    ],
)
def test_bad_options_are_refused(tmp_path, target, options, message):
    result = store_result(tmp_path / "result.zarr", random_maps((1, 4, 4), ["t1_ms"]))
    with pytest.raises(InputError, match=message):
        export(result, tmp_path / target, **options)
    assert not (tmp_path / target).exists()
