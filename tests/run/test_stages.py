"""A long job's output: who owns it, what a resume checks, and what is on the disk when."""

import errno
import json
import os
import shutil
import sys
import warnings
from pathlib import Path

import filelock
import mrcfile
import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits

import fastdenoise as fd
from fastdenoise.io import atomic, raw
from fastdenoise.io.formats import zarr_writer
from fastdenoise.io.ownership import Claim
from fastdenoise.io.raw import RawArray
from fastdenoise.run.plan import Plan
from fastdenoise.run.stage import journal, stores
from fastdenoise.run.stage.staging import Stage
from fastdenoise.run.tiling import Tiling
from tests.conftest import ROOT, in_process, noisy

F = noisy(600, 800).astype("f4")
FIXED = {"tol": 0, "max_iter": 4}
FLAGS = "-w", 0.1, "--tol", 0, "--max-iter", 4, "--memory", "1MB", "-q"
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


class CutOff(Exception):
    pass


@pytest.fixture(autouse=True)
def at_tile(command, monkeypatch):
    """`at_tile(n, action)` acts before the n-th solve from now, and `at_tile.count` counts."""
    solve, planned = Plan.solve, {}

    def plan(number, action):
        planned[plan.count + number] = action

    def counting(self, *args):
        plan.count += 1
        planned.pop(plan.count, lambda: None)()
        return solve(self, *args)

    plan.count = 0
    monkeypatch.setattr(Plan, "solve", counting)
    np.save("in.npy", F)
    return plan


def stream(source="in.npy", out="out.npy", weight=0.1, **options):
    memory = "5MB" if out.endswith("zarr") else "1MB"
    return fd.denoise_large(source, out, fd.TV(weight), **FIXED | {"memory": memory} | options)


@pytest.fixture
def cut_off(at_tile):
    def fail():
        raise CutOff

    def run(*args, **options):
        at_tile(6, fail)
        with pytest.raises(CutOff):
            stream(*args, **options)

    return run


def assert_right(out, source=F, weight=0.1):
    np.testing.assert_allclose(
        fd.io.read(out), fd.denoise(source, fd.TV(weight), **FIXED), atol=1e-5
    )


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("out", ["out.npy", "out.zarr", "out.tif"])
def test_a_refused_command_leaves_every_byte(command, cut_off, out):
    np.save("small.npy", F[:300])
    cut_off(out=out)
    Path(f".{out}.lock").write_text(" left by kill -9")
    before = everything()
    for words in (
        ("in.npy", "-o", out, *FLAGS, "--resume", "--dtype", "uint8"),
        ("small.npy", "-o", out, *FLAGS, "--resume"),
        ("in.npy", "-o", out, *FLAGS),
        ("in.npy", "-o", out, *FLAGS, "--overwrite", "--memory", "9kB"),
        ("absent.npy", "-o", f"new/folder/{out}"),
    ):
        assert command("run", *words)[0] == 1
        assert everything() == before
    stream(out=out, resume=True)
    assert_right(out)
    assert {path.name for path in Path().iterdir()} == {"in.npy", "small.npy", out}


@pytest.mark.parametrize("locks", [True, False])
@pytest.mark.filterwarnings("ignore:.*no locks")
def test_a_second_job_is_told_who_has_the_output(command, at_tile, monkeypatch, locks):
    def unsupported(*_args, **_options):
        raise OSError(errno.ENOLCK, "No locks available")

    def second_jobs():
        for flags in (("--overwrite",), (*FLAGS, "--resume")):
            code, _, errors = command("run", "in.npy", "-o", "out.npy", *flags)
            assert (code, f"process {os.getpid()} on" in errors) == (1, True)
            assert ("no locks" in errors) != locks
        with pytest.raises(BlockingIOError):
            stream(resume=False)

    if not locks:
        monkeypatch.setattr(filelock, "lock_descriptor", unsupported)
    at_tile(5, second_jobs)
    stream()
    assert_right("out.npy")


@pytest.mark.parametrize("out", ["out.npy", "out.zarr"])
@pytest.mark.parametrize("resume", [True, False])
def test_where_locks_do_not_reach_the_later_job_fences_off_the_earlier(
    at_tile, cut_off, monkeypatch, out, resume
):
    monkeypatch.setattr(Claim, "take", lambda _: None)
    monkeypatch.setattr(journal.Ledger, "add", lambda self, tile: self._commit([tile]))
    weight = 0.1 if resume else 0.3
    at_tile(4, lambda: cut_off(out=out, weight=weight, resume=resume))
    with pytest.raises(OSError, match="another job has taken"):
        stream(out=out, threads=1)
    assert not Path(out).exists()
    stream(out=out, weight=weight, resume=True)
    assert_right(out, weight=weight)


def once_before(monkeypatch, owner, name, action):
    """Make the next call of `owner.name` do `action` first."""
    real = getattr(owner, name)

    def late(*args, **options):
        monkeypatch.setattr(owner, name, real)
        action()
        return real(*args, **options)

    monkeypatch.setattr(owner, name, late)


@pytest.mark.parametrize(
    "moment",
    [(zarr, "open_array"), (zarr.Array, "__setitem__"), (zarr_writer, "finish")],
    ids=lambda moment: moment[1],
)
@pytest.mark.parametrize("resume", [True, False])
def test_a_folder_that_zarr_makes_again_does_not_give_the_stage_back(monkeypatch, moment, resume):
    monkeypatch.setattr(Claim, "take", lambda _: None)
    taken = []

    def take_over():
        later = Stage(Path("out.zarr"), [fd.io.read("in.npy")])
        later.take_over(resume, shared=False)
        taken.append(later.own)

    once_before(monkeypatch, *moment, take_over)
    with pytest.raises(OSError, match="another job has taken"):
        stream(out="out.zarr", threads=1)
    assert not Path("out.zarr").exists()
    assert list(Path("out.zarr.partial").glob("job-*")) == [taken[0].relative_to(Path.cwd())]
    stream(out="out.zarr", resume=True)
    assert_right("out.zarr")


@pytest.mark.parametrize("step", ["touch", "rename", "unlink"])
def test_an_interrupted_take_over_of_an_unmarked_stage_loses_no_pixels(cut_off, monkeypatch, step):
    def interrupt():
        raise KeyboardInterrupt

    def take_over(*args, real=Stage.take_over):
        once_before(monkeypatch, Path, step, interrupt)
        real(*args)

    cut_off()
    (home,) = Path("out.npy.partial").glob("job-*")
    (home / "held").unlink()
    pixels = (home / "data-0.npy").read_bytes()
    monkeypatch.setattr(Stage, "take_over", take_over)
    with pytest.raises(KeyboardInterrupt):
        stream(resume=True)
    (kept,) = Path("out.npy.partial").glob("job-*/data-0.npy")
    assert kept.read_bytes() == pixels


def test_a_resume_passes_over_folders_that_late_tasks_left(at_tile, cut_off):
    cut_off(out="out.zarr")
    for number in range(16):
        Path("out.zarr.partial", f"job-{number:x}", "data.zarr", "c").mkdir(parents=True)
    before = at_tile.count
    stream(out="out.zarr", resume=True)
    resumed = at_tile.count - before
    assert_right("out.zarr")
    before = at_tile.count
    stream(out="again.zarr")
    assert resumed < at_tile.count - before


@pytest.mark.parametrize("what", ["pixels", "halo", "mask", "masked array", "weight"])
def test_a_resume_notices_any_change(cut_off, what):
    arrays = {"pixels": F.copy(), "mask": F > 1, "masked array": F < -0.1, "weight": abs(F) / 5}

    def call(run, **options):
        source = np.ma.MaskedArray(arrays["pixels"], arrays["masked array"])
        run(source, weight=arrays["weight"], mask=arrays["mask"], **options)

    call(cut_off)
    edge = json.loads(Path("out.npy.partial/0/record.json").read_text())["tile"][0]
    array, row = arrays.get(what, arrays["pixels"]), edge + 1 if what == "halo" else 0
    array[row, :2] = ~array[row, :2] if array.dtype == bool else array[row, 1::-1].copy()
    with pytest.raises(ValueError, match="cannot resume"):
        call(stream, resume=True)


def test_an_input_that_changes_meanwhile_is_not_published(at_tile):
    np.save("other.npy", F[::-1])
    at_tile(3, lambda: Path("other.npy").replace("in.npy"))
    with pytest.raises(ValueError, match="input changed"):
        stream()
    assert not Path("out.npy").exists()


@pytest.mark.parametrize("out", ["out.npy", "out.zarr"])
def test_tiles_are_synced_before_they_are_logged(monkeypatch, out):
    events = []

    def spy(owner, name, note):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: (real(*args), events.append(note(*args)))[0])

    spy(stores.Chunks, "write", lambda _, number, values: ("written", [number]))
    spy(stores.OneFile, "write_run", lambda _, n, run: ("written", range(n, n + len(run))))
    spy(os, "fsync", lambda descriptor: ("synced", os.fstat(descriptor).st_ino))
    spy(journal.Journal, "note", lambda _, tiles: ("logged", [tile.number for tile in tiles]))
    stream(out=out)
    groups = [(i, tiles) for i, (what, tiles) in enumerate(events) if what == "logged" and tiles]
    total = sum(len(tiles) for _, tiles in groups)
    written = {n: i for i, (what, tiles) in enumerate(events) if what == "written" for n in tiles}
    for end, tiles in groups:
        assert len(tiles) <= max(1, total / 10)
        for tile in tiles:
            file = Path(out, "c", *map(str, divmod(tile, 4))) if "zarr" in out else Path(out)
            assert ("synced", file.stat().st_ino) in events[written[tile] : end]
    assert total >= 12


def test_a_tile_that_is_not_logged_stops_the_output(monkeypatch):
    add = journal.Ledger.add
    with monkeypatch.context() as patch:
        patch.setattr(journal.Ledger, "add", lambda self, tile: tile.number == 7 or add(self, tile))
        with pytest.raises(ValueError, match=r"1 of \d+ tiles"):
            stream()
    stream(resume=True)
    assert_right("out.npy")


def test_a_zarr_resume_reads_each_tile_once(cut_off, monkeypatch):
    zarr.create_array("in.zarr", data=F, chunks=(100, 100))
    cut_off("in.zarr", "out.zarr", memory="3MB")
    get, reads = zarr.Array.__getitem__, []
    monkeypatch.setattr(
        zarr.Array, "__getitem__", lambda a, i: reads.append(f"{a.store} {i}") or get(a, i)
    )
    stream("in.zarr", "out.zarr", resume=True)
    assert len(reads) == len(set(reads)) > 10
    assert_right("out.zarr")


@pytest.mark.parametrize("out", ["out.npy", "out.zarr"])
@pytest.mark.parametrize("lost", [False, True])
def test_a_stage_of_format_1_resumes(at_tile, out, lost):
    """Release 81f1ce0 wrote these, and was stopped after three tiles."""
    shutil.unpack_archive(ROOT / "tests" / "stored" / "stages-format-1.zip")
    source = (np.arange(64 * 90).reshape(64, 90) * 7919 % 251).astype("u1")
    zarr.create_array("in.zarr", data=source, chunks=(16, 18))
    tile = json.loads(Path(f"{out}.partial/0/record.json").read_text())["tile"]
    if lost:
        os.truncate("out.npy.partial/data-0.npy", 200)
        shutil.rmtree("out.zarr.partial/data.zarr/c")
    with pytest.warns(UserWarning, match="weak checksums") if not lost else np.errstate():
        stream("in.zarr" if "zarr" in out else source, out, 20, max_iter=3, resume=True)
    expected = fd.denoise(source, fd.TV(20), tol=0, max_iter=3)
    assert abs(np.asarray(fd.io.read(out)) - expected).max() <= 0.501
    assert at_tile.count == len(Tiling(source.shape, tile, (0, 0))) - 3 * (not lost)


@pytest.mark.parametrize(
    ("out", "model"),
    [("out.nc", fd.TV(20)), ("out.tif", fd.Stabilized(fd.TV2(1.0), 5.0, 1.0, 0.0))],
)
def test_a_stage_of_format_2_resumes(at_tile, out, model):
    """Release bf9873e wrote these, and was stopped after four tiles."""
    shutil.unpack_archive(ROOT / "tests" / "stored" / "stages-format-2.zip")
    source = np.arange(96 * 120).reshape(96, 120) // 7 % 5 * 40 + np.arange(96)[:, None] // 9 * 7
    xr.Dataset({"v": (("y", "x"), source := source.astype("u2"))}).to_netcdf("in.nc")
    tile = json.loads(Path(f"{out}.partial/0/record.json").read_text())["tile"]
    with warnings.catch_warnings(action="ignore"):
        fd.denoise_large("in.nc", out, model, tol=0, max_iter=3, resume=True)
        expected = fd.denoise(source, model, tol=0, max_iter=3)
    assert abs(np.asarray(fd.io.read(out)) - expected).max() <= 0.501
    assert at_tile.count == len(Tiling(source.shape, tile, (0, 0))) - 4


def test_a_series_that_was_joined_in_the_earlier_way_starts_again():
    """Release 2715a40 wrote this, and was stopped after two tiles."""
    shutil.unpack_archive(ROOT / "tests" / "stored" / "series-stage-2715a40.zip")
    source = np.arange(200 * 8 * 8).reshape(200, 8, 8) * 7919 % 251 // 16 + np.arange(8) * 20
    source, options = source.astype("u1"), {"series_axis": 0, "sigma": 4, "dtype": "u1"}
    with pytest.raises(ValueError, match="had other input"):
        fd.denoise_large(source[::-1], "out.npy", "fast", resume=True, **options)
    with pytest.warns(UserWarning, match="starts again"):
        fd.denoise_large(source, "out.npy", "fast", resume=True, **options)
    fd.denoise_large(source, "fresh.npy", "fast", **options)
    np.testing.assert_array_equal(np.load("out.npy"), np.load("fresh.npy"))


def test_a_series_resumes_with_the_tiles_that_it_has(at_tile):
    source, options = noisy(40, 12, 410) + np.arange(410) // 50, {"memory": "11MB", "threads": 1}
    model = fd.solve(source, "fast", series_axis=0).model

    def fail():
        raise CutOff

    at_tile(3, fail)
    with pytest.raises(CutOff):
        fd.denoise_large(source, "out.npy", model, **options)
    with warnings.catch_warnings(action="error"):
        fd.denoise_large(source, "out.npy", model, resume=True, **options)
    np.testing.assert_allclose(np.load("out.npy"), fd.denoise(source, model), atol=1e-5)
    assert at_tile.count == 4 + 1


@pytest.mark.parametrize("shape", [(9000,), (70, 130), (5, 3, 31, 23)])
def test_gathering_writes_whole_pages_that_no_other_task_writes(monkeypatch, shape):
    monkeypatch.setattr(stores, "PAGE", 4096)
    values, plan = noisy(*shape), Tiling(shape, tuple(n // 3 + 1 for n in shape), (0,) * len(shape))
    Path("tiles").mkdir()
    array = RawArray.of_npy(Path("a.npy"), shape, values.dtype).create()
    store = stores.FilePerTile(array, plan, Path("tiles"), frozenset([1]))
    array[plan[1].core] = values[plan[1].core]
    for number in {*range(len(plan))} - {1}:
        store.write(number, values[plan[number].core])
    write, pages = raw._write_at, []

    def noting(file, pieces, place):
        pages[-1].update(range(place // 4096, (place + sum(map(len, pieces)) - 1) // 4096 + 1))
        return write(file, pieces, place)

    monkeypatch.setattr(raw, "_write_at", noting)
    for span in store.spans(1)[::-1]:
        pages.append(set())
        store.gather(span)
    assert sum(map(len, pages)) == len(set().union(*pages)) > 10
    np.testing.assert_array_equal(np.load("a.npy"), values)


@linux
@pytest.mark.parametrize("name", ["a.tif", "a.h5", "a.fits", "a.mrc", "a.npy"])
def test_nothing_is_open_or_mapped_when_it_is_renamed(monkeypatch, tmp_path, name):
    fd.io.write(name, F)
    held, renamed = [], []

    def checked(real):
        def rename(self, target):
            links = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
            lines = [*links, *Path("/proc/self/maps").read_text().splitlines()]
            held.extend(line for line in lines if str(self) in line or str(target) in line)
            renamed.append(Path(target).name)
            return real(self, target)

        return rename

    for method in ("rename", "replace"):
        monkeypatch.setattr(Path, method, checked(getattr(Path, method)))
    stream(name, name)
    assert (held, name in renamed) == ([], True)
    assert_right(name)


def test_a_job_cut_off_just_after_replacing_its_input_does_not_run_again(monkeypatch):
    def fail(folder):
        if folder.exists():
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "discard", fail)
        with pytest.raises(KeyboardInterrupt):
            stream(out="in.npy")
    stream(out="in.npy", resume=True)
    assert_right("in.npy")
    assert [path.name for path in Path().iterdir()] == ["in.npy"]


@linux
@pytest.mark.parametrize("flags", [(), FLAGS], ids=["whole", "streamed"])
@pytest.mark.parametrize(
    "name", ["é" * 125 + "x.npy", os.fsdecode(b"\xff.npy"), "a\x1b[0m\n\x9b\u202e.npy"], ids=ascii
)
def test_names_stay_text(command, name, flags):
    Path("in.npy").rename(name)
    words = "run", name, "-o", "out/", "-w", 0.1, *flags[:-1], "--overwrite"
    for code, printed, errors in (command(*words), command(*words, "--json")):
        assert (code, printed.count("\n")) == (0, 1)
        assert (printed + errors).replace("\n", "").isprintable()
    assert json.loads(printed)["input"] == name
    assert [path.name for path in Path("out").iterdir()] == [name]
    assert command("run", name, "-o", f"{name}.what")[2].replace("\n", "").isprintable()


@pytest.mark.slow
@linux
@pytest.mark.parametrize("flags", [("-w", 0.1), FLAGS], ids=["whole", "streamed"])
def test_a_failed_write_names_the_output(tmp_path, flags):
    cap = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))"
    job = in_process("run", "in.npy", "-o", "big.tif", *flags, before=cap, cwd=tmp_path)
    assert "cannot write big.tif: " in job.communicate()[1]
    assert [path.name for path in Path().iterdir()] == ["in.npy"]


@pytest.mark.slow
@linux
def test_files_too_large_to_map_are_read_in_parts(tmp_path):
    shape = (3, 16384, 16384)
    np.lib.format.open_memmap("a.npy", "w+", "f4", shape, fortran_order=True)
    mrcfile.new_mmap("a.mrc", shape, 2).close()
    header = fits.PrimaryHDU(np.broadcast_to(np.float32(0), shape)).header
    header.tofile("a.fits")
    os.truncate("a.fits", 2880 + -(-(3 * 2**30) // 2880) * 2880)
    code = """
import resource, psutil, mrcfile, astropy.io.fits, fastdenoise as fd, sys
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29,) * 2)
for name in "a.npy", "a.mrc", "a.fits":
    with fd.io.opened(name) as image:
        print(image.data[1:2, 900:909, 50:57].shape, file=sys.stderr)
sys.exit()"""
    assert in_process(before=code, cwd=tmp_path).communicate()[1] == "(1, 9, 7)\n" * 3


def test_a_folder_that_a_failing_job_removes_while_it_is_made_is_made_again(tmp_path, monkeypatch):
    mkdir, raced = Path.mkdir, iter([FileExistsError, FileNotFoundError])

    def racing(*args, **options):
        if error := next(raced, None):
            raise error
        mkdir(*args, **options)

    monkeypatch.setattr(Path, "mkdir", racing)
    fd.denoise_large(np.zeros((9, 9)), tmp_path / "new" / "out.npy", fd.TV(1))
    assert np.load(tmp_path / "new" / "out.npy").shape == (9, 9)


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("resumed", [False, True])
def test_a_tile_that_is_clipped_gives_one_warning(command, at_tile, threads, resumed):
    def fail():
        raise CutOff

    words = "run", "in.npy", "-o", "out.npy", *FLAGS, "--dtype", "uint8", "--threads", threads
    np.save("in.npy", image := F + 100)
    assert command(*words)[::2] == (0, "")
    Path("out.npy").unlink()
    image[:9, :9] = 400
    np.save("in.npy", image)
    if resumed:
        at_tile(12, fail)
        assert command(*words)[0] == 1
        (log := journal.Journal(Path("out.npy.partial/0"))).record()
        assert 0 in log.done()
    code, record, _ = command(*words, "--resume", "--json")
    clipped, fill = json.loads(record)["warnings"]
    assert code == 0
    assert clipped == "values beyond uint8's range, 0 to 255, were clipped; use a float dtype"
    assert fill.startswith("400 looks like a fill value")


def test_starting_over_survives_a_late_task_that_renames_its_draft(cut_off, monkeypatch):
    cut_off()
    rglob = Path.rglob
    monkeypatch.setattr(Path, "rglob", lambda top, name: [*rglob(top, name), top / "renamed"])
    stream(resume=False)
    assert_right("out.npy")


def test_a_killed_writer_leaves_no_draft_in_a_zarr_output(cut_off):
    stream(out="plain.zarr")
    cut_off(out="out.zarr")
    (chunks,) = Path("out.zarr.partial").glob("job-*/data.zarr/c/0")
    (chunks / f"0.{'5e' * 16}.partial").write_bytes(b"half a chunk")
    stream(out="out.zarr", resume=True)
    plain, resumed = (
        sorted(file.relative_to(top) for file in Path(top).rglob("*"))
        for top in ("plain.zarr", "out.zarr")
    )
    assert resumed == plain
    assert_right("out.zarr")


def test_a_resume_refuses_another_strength(cut_off, command):
    cut_off()
    words = "run", "in.npy", "-o", "out.npy", *FLAGS, "--strength", 2
    assert "other parameters" in command(*words, "--resume")[2]
    assert command(*words, "--overwrite")[0] == 0
    assert_right("out.npy", weight=0.2)
