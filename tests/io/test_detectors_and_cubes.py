"""EDF, CBF and ENVI keep what their users need, as other programs read it."""

from pathlib import Path

import fabio
import numpy as np
import pytest
import rasterio
import spectral

from tests.io import samples


@pytest.mark.parametrize(
    ("name", "field"), [("a.edf", "Title"), ("a.cbf", "_array_data.header_contents")]
)
def test_a_detectors_gaps_and_header_stay(command, name, field):
    old = fabio.open(str(samples.make(name, "in")))
    assert command("run", f"in/{name}", "-o", name, "-w", 200)[::2] == (0, "")
    new, flagged = fabio.open(name), old.data < 0
    assert new.header[field] == old.header[field]
    assert "kept" in new.header[field]
    np.testing.assert_array_equal(new.data[flagged], old.data[flagged])
    assert new.data[~flagged].min() > 60


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("given", "more"), [("a.hdr", ()), ("a.img", ("--memory", "90kB"))])
def test_a_cube_keeps_its_layout_wavelengths_and_place(command, interleave, given, more):
    Path("in").mkdir()
    samples.envi(Path("in/a.hdr"), interleave)
    assert command("run", f"in/{given}", "-o", given, "-w", 200, "-q", *more)[::2] == (0, "")
    old, new = (spectral.envi.open(name) for name in ("in/a.hdr", "a.hdr"))
    assert (new.metadata["interleave"], new.bands.centers) == (interleave, [450, 550, 650])
    with rasterio.open("in/a.img") as before, rasterio.open("a.img") as after:
        assert (after.transform, after.crs, after.nodata) == (before.transform, before.crs, -9999)
        result = after.read()
    assert (result[:, 4] == -9999).all()
    assert np.delete(result, 4, 1).min() > 60 > np.delete(old.asarray(), 4, 0).min()


def test_a_folder_has_each_cube_once(command):
    samples.make("a.hdr", "in")
    code, out, _ = command("run", "in", "-o", "out", "-w", 9, "--json")
    assert (code, out.count("\n")) == (0, 1)
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.hdr", "a.img"]
