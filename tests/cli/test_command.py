"""The command: its flags, its reports and its faults."""

import json
import os
import signal
import struct
import sys
import time
import zlib
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy import ndimage

import fastdenoise as fd
from benchmarks import scenes
from fastdenoise.models import records
from tests.conftest import MAIN, in_process, python, slow


def save(name, image):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    PIL.Image.fromarray(np.rint(255 * image.clip(0, 1)).astype(np.uint8)).save(name, "PNG")


def load(name):
    with PIL.Image.open(name) as picture:
        return np.array(picture)


@pytest.fixture
def scene(command, camera):
    save("clean.png", camera), save("in.png", scenes.gaussian(camera, 0.08))
    return camera


def test_the_record_replays_the_result(command, scene):
    code, printed, _ = command("run", "in.png", "-o", "out.png", "--json")
    record = json.loads(printed)
    assert (code, record["format"], record["output"], record["noise"]["kind"]) == (
        0,
        1,
        "out.png",
        "white",
    )
    assert record["noise"]["sigma"] == pytest.approx(0.08 * 255, rel=0.1)
    replay = fd.solve(load("in.png"), records.to_model(record, {}), out=np.empty(scene.shape, "u1"))
    np.testing.assert_array_equal(load("out.png"), replay.image)
    assert record["iterations"] == replay.iterations
    assert scenes.psnr(scene, replay.image / 255) > 29


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--weight 20 --anisotropic", fd.TV(20, False)),
        ("-m tl1 -w 20 --a 100 --rho 5", fd.TL1(20, 100, 5)),
        ("-m mcp -w 20 --gamma 90", fd.MCP(20, 90)),
        ("-m l1l2 -w 20 --alpha 0.1", fd.L1L2(20, 0.1)),
        ("-m logtv -w 20 --second 0.2", fd.LogTV(20, second=0.2)),
        ("-m satv -w 20 --e 9 --pilot 5", fd.SATV(20, 9, 5)),
        ("-m scad -w 20 --steps 3", fd.SCAD(20, steps=3)),
        ("-m l1tv -w 0.6 --no-detect --bounds 9 200", fd.L1TV(0.6, detect=False, bounds=(9, 200))),
    ],
)
def test_each_models_flags(command, scene, flags, model):
    assert command(
        "run", "in.png", "-o", "out.npy", "--dtype", "float32", "-q", *flags.split()
    ) == (0, "", "")
    np.testing.assert_array_equal(np.load("out.npy"), fd.denoise(load("in.png"), model))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("in.png -o out.png --gamma 3", "--gamma needs --model mcp"),
        ("in.png -o out.png -w -3", "must not be negative"),
        ("in.png -o out.xyz", "end its name in"),
        ("in.png clean.png -o out.png", "would both be written"),
        ("in.png -o out.png --axes ZYX", "does not fit"),
        ("in.png -o in.png", "the output is the input"),
        ("in.png -o clean.png", "pass --overwrite"),
        ("gone.png -o out.png", "gone.png: No such file"),
        ("in.png -o out.png --memory much", "such as"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(command, scene, words, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, _, errors = command("run", *words.split())
    assert code != 0
    assert cause in errors
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_folders_globs_and_awkward_names(command, camera):
    names = ["a [1].PNG", "été x.png", "deep/really a png.tif", "deep/b.png"]
    for name in names:
        save(f"raw/{name}", camera[:40, :40])
    Path("raw/notes.txt").write_text("no image")
    code, printed, _ = command("run", "raw", "-o", "raw/out", "-w", 0)
    assert code == 0
    assert all(f"raw/{name} -> raw/out/{name}:" in printed for name in names)
    np.testing.assert_array_equal(
        tifffile.imread("raw/out/deep/really a png.tif"), load("raw/a [1].PNG")
    )
    assert command("run", "raw", "-o", "raw/out", "--skip-existing")[:2] == (0, "")
    assert (
        command("run", "raw/a [1].PNG", "raw/deep/*.png", "-o", "two", "--format", "npy", "-w", 9)[
            0
        ]
        == 0
    )
    assert sorted(path.name for path in Path("two").iterdir()) == ["a [1].npy", "b.npy"]
    assert (
        "both be written" in command("run", "raw/deep/b.png", "raw/out/deep/b.png", "-o", "x/")[2]
    )
    assert command("run", "raw/deep", "-o", "raw/deep", "--overwrite", "-w", 99)[0] == 0
    assert load("raw/deep/b.png").std() < load("raw/out/deep/b.png").std()


@pytest.mark.filterwarnings("ignore::fastdenoise.io.FormatWarning")
def test_damaged_files_get_a_line_each_and_the_batch_goes_on(command, scene):
    Path("raw").mkdir()
    for suffix in ("png", "jpg", "tif", "npy", "fits", "nii.gz", "nii", "mrc", "h5"):
        fd.io.write(path := Path(f"raw/cut.{suffix}"), load("in.png"))
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with tifffile.TiffWriter(path := Path("raw/pages.tif")) as writer:
        for _ in range(4):
            writer.write(load("in.png"), metadata=None)
    with tifffile.TiffFile(path) as file:
        end = file.pages[2].offset
    path.write_bytes(path.read_bytes()[:end])
    Path("raw/empty.png").touch(), Path("raw/text.tif").write_text("hello")
    bad = sorted(Path("raw").iterdir())
    Path("in.png").rename("raw/good.png")
    code, _, errors = command("run", "raw", "-o", "out", "-w", 9)
    assert code == 1
    assert [
        line.split(": ")[1] for line in errors.splitlines() if line.startswith("error")
    ] == list(map(str, bad)), errors
    assert [path.name for path in Path("out").iterdir()] == ["good.png"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_huge_headers_are_refused_under_a_memory_cap(tmp_path):
    save(tmp_path / "a.png", np.zeros((8, 8)))
    content = bytearray((tmp_path / "a.png").read_bytes())
    content[16:24] = struct.pack(">II", 100_000, 100_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    tifffile.imwrite(tmp_path / "b.tif", np.zeros((8, 8), "u1"), metadata=None)
    with tifffile.TiffFile(tmp_path / "b.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[name].overwrite(300_000)
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)"
    errors = in_process("run", "a.png", "b.tif", "-o", "out", before=cap, cwd=tmp_path).communicate(
        timeout=100
    )[1]
    assert "a.png: the header claims 10 GB" in errors
    assert "b.tif: unreadable TIFF file: it is truncated, or its header claims more" in errors
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")
@pytest.mark.parametrize("fault", ["full disk", slow("SIGKILL"), "SIGINT"])
def test_an_old_output_survives_a_fault_while_writing(tmp_path, fault):
    np.save(tmp_path / "in.npy", np.zeros((600, 600)))
    (tmp_path / "out.npy").write_text("old")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10**6,) * 2)"
    slow = """
import signal, time, fastdenoise.io.formats.npy as npy
signal.signal(signal.SIGINT, signal.default_int_handler)
def write(path, images): path.write_text("half"); time.sleep(2); raise OSError("stalled")
npy.write = write"""
    words = "run", "in.npy", "-o", "out.npy", "-w", 0, "--overwrite"
    process = in_process(*words, before=full if fault == "full disk" else slow, cwd=tmp_path)
    if fault != "full disk":
        while process.poll() is None and not list(tmp_path.glob(".partial*")):
            time.sleep(0.02)
        os.kill(process.pid, getattr(signal, fault))
    assert "Traceback" not in process.communicate(timeout=100)[1]
    assert process.returncode == {"full disk": 1, "SIGKILL": -9, "SIGINT": 130}[fault]
    assert (tmp_path / "out.npy").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == (4 if fault == "SIGKILL" else 2)


@pytest.mark.parametrize(
    ("terminal", "flags", "bar"), [(True, (), True), (False, (), False), (True, ("-q",), False)]
)
def test_only_a_terminal_gets_a_progress_bar(command, scene, monkeypatch, terminal, flags, bar):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    code, printed, errors = command("run", "in.png", "clean.png", "-o", "out", "-w", 9, *flags)
    assert (code, len(printed.splitlines())) == (0, 0 if flags else 2)
    assert "2/2" in errors if bar else errors == ""


def test_a_planar_tiff_is_denoised_as_colour_and_stays_planar(command):
    f = scenes.gaussian(scenes.photo("astronaut")[:60, :70], 0.1)
    tifffile.imwrite("in.tif", np.moveaxis(f, 2, 0), photometric="rgb", planarconfig="separate")
    assert command("run", "in.tif", "-o", "out.tif", "-w", 0.1)[0] == 0
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages[0].planarconfig == tifffile.PLANARCONFIG.SEPARATE
        np.testing.assert_array_equal(np.moveaxis(file.asarray(), 0, 2), fd.denoise(f, fd.TV(0.1)))


def test_inpaint_and_deblur(command, scene):
    holes = np.random.default_rng(0).random(scene.shape) < 0.3
    save("holed.png", scene * ~holes), save("mask.png", np.dstack([holes] * 3))
    assert command("inpaint", "holed.png", "--mask", "mask.png", "-o", "filled.png")[0] == 0
    np.testing.assert_array_equal(load("filled.png"), np.rint(fd.inpaint(load("clean.png"), holes)))
    np.save("psf.npy", scenes.gaussian_psf())
    save("soft.png", ndimage.convolve(scene, scenes.gaussian_psf()))
    assert command("deblur", "soft.png", "--psf", "psf.npy", "-o", "sharp.png")[0] == 0
    assert (
        scenes.psnr(scene, load("sharp.png") / 255) > scenes.psnr(scene, load("soft.png") / 255) + 3
    )


@pytest.mark.slow
def test_inspect_compare_and_tune(command, scene):
    printed = command("inspect", "in.png")[1]
    assert float(printed.split("Found: white noise, sigma ")[1].split()[0]) == pytest.approx(
        20, 0.1
    )
    printed = command(
        "compare", "in.png", "--reference", "clean.png", "--models", "tv", "scad", "-o", "sheet.png"
    )[1]
    score = fd.metrics.psnr(load("clean.png"), fd.denoise(load("in.png"), "scad"))
    assert f"{score:.2f} dB" in printed.splitlines()[1]
    record = json.loads(command("tune", "in.png", "-m", "tv", "--trials", 6, "--json")[1])
    assert 10 < record["parameters"]["weight"] < 20
    assert min(load("sheet.png").std(), load("in-tune.png").std()) > 10


@pytest.mark.slow
def test_warmup_leaves_nothing_to_compile(tmp_path):
    cache = {"FASTDENOISE_CACHE_DIR": tmp_path / "cache"}
    python(MAIN, "warmup", "--model", "tv", **cache)
    kernels = set(tmp_path.rglob("*.nbc"))
    assert f"({len(kernels)} kernels)" in python(MAIN, "info", **cache)
    save(tmp_path / "in.png", scenes.gaussian(scenes.photo(), 0.1))
    python(MAIN, "run", "in.png", "-o", "out.png", "-m", "tv", cwd=tmp_path, **cache)
    assert set(tmp_path.rglob("*.nbc")) == kernels


def test_help_version_and_completion(command):
    assert "Examples:" in command("run", "--help")[1]
    assert command("--version")[1] == f"fastdenoise {fd.__version__}\n"
    assert "_FASTDENOISE_COMPLETE" in command("completion", "zsh")[1]
    completing = {
        "_FASTDENOISE_COMPLETE": "bash_complete",
        "COMP_WORDS": "fastdenoise run -m sc",
        "COMP_CWORD": 3,
    }
    assert python(MAIN, **completing) == "plain,scad"


def test_a_missing_extra_prints_its_install_command(command, monkeypatch):
    fd.io.write("in.mrc", np.zeros((9, 9), "f4"))
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    assert 'pip install "fastdenoise[mrc]"' in command("run", "in.mrc", "-o", "out.mrc")[2]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settled_takes_a_file_of_records(command, scene, encoding):
    record = command("run", "in.png", "-o", "a.png", "-m", "tv", "--json")[1]
    Path("record.json").write_text(record * 2, encoding)
    assert command("run", "in.png", "-o", "b.png", "--settled", "record.json")[::2] == (0, "")
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()
    Path("record.json").write_text(record + fd.TV(1).to_json())
    assert "2 different" in command("run", "in.png", "-o", "c.png", "--settled", "record.json")[2]


@pytest.mark.parametrize(
    ("flags", "words"),
    [("-m auto -w 9", "--model tv is run instead"), ("--max-iter 99", "leaves out the network")],
)
def test_a_flag_that_changes_the_model_says_so(command, scene, flags, words):
    code, _, errors = command("run", "in.png", "-o", "out.png", *flags.split())
    assert (code, words in errors, len(errors.splitlines())) == (0, True, 1)
