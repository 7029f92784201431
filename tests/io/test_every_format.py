"""The checks that every format must pass. A format with no sample fails the first of them."""

import json
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import fastdenoise as fd
from fastdenoise.io import formats
from tests.conftest import python
from tests.io import samples

EACH = pytest.mark.parametrize("name", samples.BY_FILE)
# FASTDENOISE_EVERY_LENGTH=1 cuts each file at every byte, which takes some minutes.
CUTS = None if os.environ.get("FASTDENOISE_EVERY_LENGTH") else 24
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


def lengths(size):
    """Below `size`: spread evenly, and all of the last few."""
    if not CUTS:
        return range(size)
    return sorted({*np.linspace(0, size - 1, CUTS).astype(int).tolist(), *range(size - 5, size)})


def largest_file(path):
    return max((p for p in path.parent.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size)


def pixels(image):
    return [(one.data.shape, one.data.tobytes()) for one in image.all]


def snapshot(folder):
    return {str(p): p.is_file() and p.read_bytes() for p in Path(folder).rglob("*")}


def test_every_format_has_samples(tmp_path):
    # test_microscopes.py has those that are only read.
    assert set(samples.WRITERS) == {entry.name for entry in formats.FORMATS if not entry.read_only}
    for entry, names in samples.WRITERS.items():
        assert {formats.by_content(samples.make(n, tmp_path / n)).name for n in names} == {entry}


@EACH
def test_it_is_written_under_its_own_name_and_nothing_is_lost(command, name):
    source = samples.make(name, "in")
    assert command("run", source, "-o", f"out/{name}", "-w", 0)[::2] == (0, "")
    before, after = fd.io.read(source), fd.io.read(f"out/{name}")
    tolerance = 12 if name.endswith("jpg") else 0
    for old, new in zip(before.all, after.all, strict=True):
        np.testing.assert_allclose(new.data, old.data.astype(float), atol=tolerance)
        assert (new.axes, new.icc, new.spacing) == (old.axes, old.icc, pytest.approx(old.spacing))


@pytest.mark.parametrize(
    "entry",
    [e for e in formats.FORMATS if e.magic and e.suffixes and e.name != "envi"],
    ids=lambda e: e.name,
)
def test_a_file_with_no_suffix_keeps_its_name_and_format(command, entry):
    source = samples.make(next(iter(samples.WRITERS[entry.name])), "in").rename("in/IM0001")
    assert command("run", source, "-o", "out/IM0001", "-w", 9)[::2] == (0, "")
    assert formats.by_content(Path("out/IM0001")) is entry


@EACH
def test_a_cut_input_is_refused_or_warned_of_or_right(tmp_path, name):
    whole = pixels(fd.io.read(path := samples.make(name, tmp_path / "in")))
    content, refused = (file := largest_file(path)).read_bytes(), 0
    for length in lengths(len(content)):
        file.write_bytes(content[:length])
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", fd.io.FormatWarning)
            try:
                assert pixels(fd.io.read(path)) == whole or said, f"cut at {length}"
            except ValueError:
                refused += 1
    assert refused


# Zarr writes each chunk through Python's own files, and has no header that counts them.
@pytest.mark.parametrize("name", [name for name in samples.BY_FILE if name != "a.zarr"])
@pytest.mark.filterwarnings("ignore")
def test_a_library_that_writes_too_little_is_found_out(tmp_path, monkeypatch, name):
    """Even if the disk has room again by the time that it is asked."""
    image = fd.io.read(path := samples.make(name, tmp_path / "in"))
    fd.io.write(path, image)
    before, module = snapshot(tmp_path), formats.by_content(path).module
    whole, write = pixels(fd.io.read(path)), module.write

    def short(draft, images):
        write(draft, images)
        os.truncate(file := largest_file(draft), int(file.stat().st_size * share))

    monkeypatch.setattr(module, "write", short)
    for share in (0, 0.3, 0.5, 0.7):  # noqa: B007
        with pytest.raises(OSError, match=f"cannot write .*{name}"):
            fd.io.write(path, image)
        assert snapshot(tmp_path) == before
    assert pixels(fd.io.read(path)) == whole


UNDER_A_LIMIT = """
import json, resource, sys, warnings
import fastdenoise as fd
from pathlib import Path
from tests.io.test_every_format import largest_file, lengths, samples, snapshot
warnings.simplefilter("ignore")
wrong, count = [], 0
for name in samples.BY_FILE:
    own = fd.io.read(path := samples.make(name, name))
    for image in [own] + [samples.GREY] * (path.suffix not in (".dm3", ".nhdr", ".hdr")):
        fd.io.write(path, image)
        before = snapshot(name)
        for limit in lengths(largest_file(path).stat().st_size)[:: int(sys.argv[1])]:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
            try:
                fd.io.write(path, image)
                said = "published"
            except OSError as error:
                said = str(error)
            resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
            count += 1
            if "too large" not in said or snapshot(name) != before:
                wrong.append([name, limit, said])
print(json.dumps([count, wrong]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")
def test_no_format_publishes_a_write_that_ran_out_of_room(tmp_path):
    count, wrong = json.loads(python(UNDER_A_LIMIT, 4 if CUTS else 1, cwd=tmp_path, timeout=3000))
    assert (wrong, count > 10 * len(samples.BY_FILE)) == ([], True)


@EACH
def test_what_a_writer_forgets_is_named(tmp_path, monkeypatch, name):
    """The warning does not depend on the writer's own report."""
    image = fd.io.read(path := samples.make(name, tmp_path / "in"))
    entry = formats.by_content(path)
    header = {key: own | {"seen": ["secret"]} for key, own in image.header.items()}
    with pytest.warns(fd.io.FormatWarning, match="file's secret"):
        fd.io.write(path, image.replace(header=header or {entry.name: {"seen": ["secret"]}}))


@pytest.mark.parametrize("entry", [e for e in formats.FORMATS if e.suffixes], ids=lambda e: e.name)
def test_a_conversion_keeps_or_names_each_feature(tmp_path, entry):
    words = {
        "icc": "ICC profile",
        "spacing": "pixel size",
        "nodata": "nodata value 7",
        "affine": "direction in space",
    }
    image = fd.io.Image(
        np.dstack(list(samples.STACK)) if "flat" in entry.holds else samples.GREY,
        "YXS" if "flat" in entry.holds else "YX",
        "rgb" if "flat" in entry.holds else "gray",
        icc=samples.ICC,
        spacing={"X": 0.5, "Y": 0.25},
        unit="mm",
        nodata=7,
        affine=np.diag([-0.5, 0.25, 1, 1]),
    )
    with pytest.warns(fd.io.FormatWarning) as said:
        fd.io.write(path := tmp_path / f"a{entry.endings[0]}", image)
    back, text = fd.io.read(path), " ".join(str(one.message) for one in said)
    for feature, phrase in words.items():
        kept = getattr(back, feature) is not None and bool(np.any(getattr(back, feature)))
        assert kept != (phrase in text), feature
