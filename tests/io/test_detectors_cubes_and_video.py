"""EDF, CBF, ENVI and video keep what their users need, as other programs read it."""

from pathlib import Path

import av
import fabio
import numpy as np
import pytest
import rasterio
import spectral

import fastdenoise as fd
from tests.io import samples
from tests.methods.test_series import noisy, panning

MOVIE = np.uint8(200 * noisy(panning(14, 48, 64)).clip(0, 1))[..., None] // np.uint8([1, 1, 2])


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


def facts(path):
    with av.open(path) as file:
        stream, frames = file.streams.video[0], list(file.decode(video=0))
        planes = [
            np.frombuffer(frame.planes[0], "u1").reshape(48, -1)[:, :64].copy() for frame in frames
        ]
        coding = stream.codec_context.name, stream.format.name, frames[0].color_range
        found = *coding, frames[0].rotation, [round(frame.time, 3) for frame in frames]
    with av.open(path) as file:
        return found, [bytes(packet) for packet in file.demux(audio=0)], planes, file.metadata


@pytest.mark.parametrize(
    ("name", "codec", "kind", "options"),
    [
        ("a.mkv", "ffv1", "yuv420p", {}),
        ("a.mkv", "ffv1", "yuv444p10le", {}),
        ("a.mkv", "ffv1", "gray", {}),
        ("a.mov", "png", "rgb24", {}),
        ("a.mp4", "libx264", "yuv420p", {"qp": "0"}),
    ],
)
def test_lossless_video_stays_lossless(command, name, codec, kind, options):
    samples.video(name, codec, kind, MOVIE, options, times=[*range(9), *range(12, 17)])
    assert command("run", name, "-o", f"out/{name}", "-w", 0)[::2] == (0, "")
    old, new = facts(name), facts(f"out/{name}")
    assert old[:2] == new[:2]
    np.testing.assert_array_equal(old[2], new[2])
    assert {k.lower(): v for k, v in new[3].items()}["comment"].startswith("kept\nfastdenoise")


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.avi", "mpeg4")])
@pytest.mark.filterwarnings("error:.*truncated")
def test_lossy_video_is_sought_streamed_and_joined(command, name, codec):
    samples.video(name, codec, frames=MOVIE, options={"crf": "4", "qmax": "2", "g": "5", "bf": "2"})
    whole = np.asarray(fd.io.read(name))
    with fd.io.opened(name) as image:
        for k in (12, 3, 4, 13, 0, 7):
            np.testing.assert_array_equal(image.data[k : k + 1, 5:9], whole[k : k + 1, 5:9])
    code, _, err = command("run", name, "-o", f"out/{name}", "-w", 9, "--memory", "1MB")
    assert (code, "is lossy" in err, "tiles" in err) == (0, True, True)
    expected = fd.denoise(whole, fd.TV(9), batch_axes=0)
    assert np.std(np.asarray(fd.io.read(f"out/{name}")) - expected) < 4
    assert "as a series" in command("run", name, "-o", "joined.mkv", "-m", "fast", "--series")[1]


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.mov", "a.avi", "a.webm"])
def test_an_array_is_written_without_loss(tmp_path, name):
    fd.io.write(tmp_path / name, fd.io.Image(MOVIE, "TYXS", "rgb", time_step=0.1))
    image = fd.io.read(tmp_path / name)
    np.testing.assert_array_equal(image.data, MOVIE)
    assert image.time_step == pytest.approx(0.1)


def test_a_playlist_under_a_videos_name_is_not_followed(tmp_path):
    samples.video(tmp_path / "other.mkv")
    (tmp_path / "a.mp4").write_text("ffconcat version 1.0\nfile other.mkv\n")
    with pytest.raises(ValueError, match="unreadable video"):
        fd.io.read(tmp_path / "a.mp4")
