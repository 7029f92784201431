"""The command offers only what it takes, and says plainly what it did and did not do."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile

import fastdenoise as fd
from fastdenoise.cli import printing
from tests.conftest import ROOT, in_process, noisy


@pytest.mark.parametrize(
    ("name", "flags"),
    [("deblur", "e pilot steps"), ("destripe", "sigma tol"), ("inpaint", "sigma")],
)
def test_help_leaves_out_the_flags_that_a_command_cannot_follow(command, name, flags):
    offered = set(re.findall(r"^ +(?:-\w, )?--([\w-]+)", command(name, "--help")[1], re.M))
    assert "overwrite" in offered
    assert not offered & set(flags.split())


def test_a_script_may_still_pass_them(command):
    np.save("a.npy", noisy(64, 64))
    assert command("destripe", "a.npy", "-o", "b.npy", "--tol", 0.1)[0] == 0


def test_a_run_that_changes_nothing_says_so(command):
    np.save("a.npy", noisy(3, 64, 64))
    _, out, err = command("destripe", "a.npy", "-o", "b.npy")
    assert "no pixel was changed" in out
    assert "removed" not in out
    assert "no stripes were found" in err
    assert "no pixel" not in command("run", "a.npy", "-o", "c.npy", "-w", 0.1)[1]


@pytest.mark.slow
def test_no_raw_warning_reaches_the_terminal(tmp_path):
    np.save(tmp_path / "a.npy", noisy(96, 96) + np.random.default_rng(0).normal(0, 0.3, 96))
    err = in_process("inspect", "a.npy", cwd=tmp_path).communicate()[1]
    assert re.fullmatch("warning: the image has stripes, .*\n", err)


@pytest.mark.parametrize(
    ("values", "words", "remedy"),
    [
        (np.uint16(800 + 30 * noisy(64, 64)), ("b.jpg",), "write a TIFF"),
        (np.uint16(800 + 300 * noisy(64, 64)), ("b.tif", "--dtype", "uint8"), "leave out --dtype"),
        (np.float32(noisy(64, 64) / 10), ("b.tif", "--dtype", "uint16"), "leave out --dtype"),
    ],
)
def test_an_image_is_not_flattened_to_one_value(command, values, words, remedy):
    tifffile.imwrite("a.tif", values)
    code, _, err = command("run", "a.tif", "-m", "tv", "-o", *words)
    assert (code, remedy in err, Path(words[0]).exists()) == (1, True, False)
    tifffile.imwrite("a.tif", values * 0 + values.max())
    assert command("run", "a.tif", "-m", "tv", "-o", *words)[0] == 0


def test_compare_takes_a_settled_models_file(command):
    np.save("a.npy", noisy(64, 64))
    Path("mine.json").write_text(fd.TV2(0.07).to_json())
    code, out, _ = command("compare", "a.npy", "--models", "tv", "mine.json", "-o", "sheet.png")
    assert (code, "mine.json (tv2)" in out) == (0, True)


def test_compare_plots_a_history_only_where_a_model_iterates(command):
    np.save("a.npy", noisy(64, 64))
    words = "compare", "a.npy", "-o", "sheet.png", "--history"
    code, _, err = command(*words, "steps.png", "--models", "learned")
    assert (code, "none of these models iterates" in err) == (1, True)
    assert "the same file" in command(*words, "sheet.png")[2]
    assert not list(Path().glob("*.png"))
    assert command(*words, "steps.png", "--models", "tv", "logtv", "learned")[0] == 0
    assert fd.io.read("steps.png").data.std() > 10


def test_a_plain_stack_with_a_deep_psf_is_told_of_axes(command):
    tifffile.imwrite("a.tif", noisy(8, 32, 32))
    np.save("psf.npy", np.ones((3, 5, 5)))
    code, _, err = command("deblur", "a.tif", "--psf", "psf.npy", "-o", "b.tif")
    assert (code, "--axes ZYX" in err) == (1, True)


def test_the_damaged_frame_of_a_series_is_named(command):
    Path("in").mkdir()
    for number in range(4):
        tifffile.imwrite(f"in/t{number}.tif", noisy(32, 32, seed=number))
    Path("in/t2.tif").write_bytes(Path("in/t2.tif").read_bytes()[:999])
    assert "t2.tif: unreadable" in command("run", "in", "-o", "out/", "--series")[2]


def test_advice_is_given_in_flags(command):
    np.save("a.npy", noisy(4, 5, 16, 16))
    err = command("run", "a.npy", "-o", "b.npy", "--axes", "ZYXS", "--color", "rgb")[2]
    assert err.endswith("--color rgb needs 3 channels, not 16; see --axes\n")
    np.save("a.npy", noisy(64, 64))
    assert (
        "raise --max-iter" in command("run", "a.npy", "-o", "b.npy", "-w", 0.1, "--max-iter", 2)[2]
    )


def test_each_remedy_that_the_command_rewords_is_one_that_the_library_gives():
    files = (file for file in (ROOT / "fastdenoise").rglob("*.py") if file.name != "printing.py")
    source = "".join(file.read_text("utf-8") for file in files)
    assert [words for words in printing._AS_FLAGS if words not in source] == []
