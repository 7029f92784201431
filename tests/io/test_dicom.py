"""DICOM files and series, read back by pydicom."""

import json
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import uid

import fastdenoise as fd
from tests.conftest import noisy

VOLUME = (1000 * noisy(6, 32, 40) - 400).astype(np.int16)
SMOOTH = np.rint(fd.denoise(VOLUME, fd.TV(100), spacing=(2, 1, 1), channel_axis=None))
STUDY, SERIES = uid.generate_uid(), uid.generate_uid()


def scan(pixels, depth=0, **tags):
    file = pydicom.Dataset()
    file.SOPClassUID, file.Modality = uid.CTImageStorage, "CT"
    file.StudyInstanceUID, file.SeriesInstanceUID = STUDY, SERIES
    file.ImageType, file.PixelSpacing = ["ORIGINAL", "PRIMARY", "AXIAL"], [0.5, 0.5]
    file.ImageOrientationPatient, file.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [0, 0, depth]
    file.RescaleSlope, file.RescaleIntercept = 1, -1024
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.update(tags)
    return file


def save_series(folder="in", prefix="IM", **tags):
    """The names are in another order than the positions. Returns them by position."""
    Path(folder).mkdir(exist_ok=True)
    names = [f"{prefix}{number}" for number in (3, 0, 5, 1, 4, 2)]
    for depth, name in enumerate(names):
        scan(VOLUME[depth], depth, **tags).save_as(Path(folder, name), enforce_file_format=True)
    return names


def test_a_series_is_one_volume_and_comes_back_derived(command):
    names, others = save_series(), save_series(prefix="B", SeriesInstanceUID=uid.generate_uid())
    code, said, errors = command("run", "in", "-o", "out", "--format", "dcm", "-w", 100, "--json")
    assert (code, errors) == (0, "")
    assert len({json.loads(line)["output"] for line in said.splitlines()}) == 12
    old, new = ([pydicom.dcmread(n.format(m)) for m in names] for n in ("in/{}", "out/{}.dcm"))
    np.testing.assert_allclose([one.pixel_array for one in new], SMOOTH, atol=1)
    (series,) = {one.SeriesInstanceUID for one in new}
    assert series not in (SERIES, pydicom.dcmread(f"out/{others[0]}.dcm").SeriesInstanceUID)
    assert len({one.SOPInstanceUID for one in old + new}) == 12
    for before, after in zip(old, new, strict=True):
        assert after.ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
        assert "TV(weight=100" in after.DerivationDescription
        assert after.SourceImageSequence[0].ReferencedSOPInstanceUID == before.SOPInstanceUID
        for tag in ["StudyInstanceUID", "ImagePositionPatient", "PixelSpacing", "RescaleIntercept"]:
            assert after[tag] == before[tag]


def test_a_folder_gets_tiffs_and_a_file_the_volume(command):
    names = save_series()
    assert command("run", "in", "-o", "out", "-w", 100)[0] == 0
    np.testing.assert_allclose(
        [tifffile.imread(f"out/{name}.tif") for name in names], SMOOTH - 1024, atol=1
    )
    assert command("run", "in", "-o", "out.nii", "-w", 100)[0] == 0
    volume = nibabel.load("out.nii")
    assert volume.header.get_zooms() == (0.5, 0.5, 1)
    np.testing.assert_allclose(volume.get_fdata().T, SMOOTH - 1024, atol=1)
    assert command("run", "in", "-o", "flat", "-w", 100, "--per-slice")[0] == 0
    alone = fd.denoise(VOLUME[0], fd.TV(100)) - 1024
    np.testing.assert_allclose(tifffile.imread(f"flat/{names[0]}.tif"), alone, atol=1)


def test_an_unfinished_series_is_completed_as_the_same_series(command):
    names, words = save_series(), ("run", "in", "-o", "out", "--format", "dcm", "-w", 100)
    command(*words)
    lost, kept = (Path(f"out/{name}.dcm") for name in names[2:4])
    content, stamp = lost.read_bytes(), kept.stat().st_mtime_ns
    lost.unlink()
    assert "exists" in command(*words)[2]
    assert command(*words, "--skip-existing")[0] == 0
    assert (lost.read_bytes(), kept.stat().st_mtime_ns) == (content, stamp)


def test_slices_with_their_own_scales_keep_them(command):
    Path("in").mkdir()
    for depth, plane in enumerate(VOLUME):
        file = scan(plane // (1 + depth), depth, RescaleSlope=1 + depth, RescaleIntercept=0)
        file.save_as(f"in/{depth}.dcm", enforce_file_format=True)
    assert command("run", "in", "-o", "out", "--format", "dcm", "-w", 100)[0] == 0
    files = [pydicom.dcmread(f"out/{depth}.dcm") for depth in range(6)]
    np.testing.assert_allclose([f.pixel_array * f.RescaleSlope for f in files], SMOOTH, atol=10)


CODERS = {
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda a: imagecodecs.jpeg2k_encode(
        a, codecformat="j2k", reversible=True
    ),
    uid.JPEGLosslessSV1: lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16),
}
PLAIN = [uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian]


@pytest.mark.parametrize("syntax", [*CODERS, *PLAIN, uid.RLELossless], ids=lambda one: one.keyword)
def test_frames_in_any_syntax_come_back_exactly(command, syntax):
    file = scan(VOLUME)
    if syntax in CODERS:
        frames = [bytes(CODERS[syntax](plane.view(np.uint16))) for plane in VOLUME]
        file.PixelData = pydicom.encaps.encapsulate(frames)
        file["PixelData"].VR, file["PixelData"].is_undefined_length = "OB", True
    elif syntax == uid.RLELossless:
        file.compress(syntax, encoding_plugin="pydicom")
    elif not syntax.is_little_endian:
        file.PixelData = VOLUME.astype(">i2").tobytes()
    file.file_meta.TransferSyntaxUID = syntax
    pydicom.dcmwrite("in", file, enforce_file_format=True)
    assert command("run", "in", "-o", "out.dcm", "-w", 0)[::2] == (0, "")
    np.testing.assert_array_equal(pydicom.dcmread("out.dcm").pixel_array, VOLUME)


def test_a_file_with_no_preamble_is_found_and_a_report_is_named(command):
    Path("in").mkdir()
    bare, report = scan(VOLUME[0]), scan(VOLUME[0])
    del bare.file_meta, report.PixelData, report.Rows
    bare.save_as("in/bare", implicit_vr=True)
    report.save_as("in/report.dcm", enforce_file_format=True)
    code, _, errors = command("run", "in", "-o", "out", "-w", 0)
    assert (code, "report.dcm" in errors) == (0, True)
    np.testing.assert_array_equal(tifffile.imread("out/bare.tif"), VOLUME[0] - 1024)


def test_a_segmentation_is_copied(command):
    scan(VOLUME[0], Modality="SEG").save_as("in.dcm", enforce_file_format=True)
    assert "copied" in command("run", "in.dcm", "-o", "out.dcm", "-w", 100)[1]
    assert Path("out.dcm").read_bytes() == Path("in.dcm").read_bytes()
