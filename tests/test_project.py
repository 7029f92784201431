"""The manual's examples, the demo, and the direction of imports."""

import ast
import graphlib
import inspect
import re
import runpy
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import fastdenoise as fd
from fastdenoise.kernels import engine
from fastdenoise.solvers import table
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "__main__",
    "cli plugin",
    "api compat torch jit",
    "fitting trust",
    "run",
    "io",
    "auto",
    "pipeline",
    "solvers optics",
    "noise",
    "metrics",
    "core",
    "kernels",
    "models options common",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), names)
        assert {"fd", "denoise_tv_chambolle"} & set(names)


@pytest.mark.parametrize("name", ["README.md", "docs/tutorial.md"])
def test_the_first_examples_need_no_extra(name):
    code = "".join(examples(ROOT / name))
    assert set(re.findall(r"^(?:from|import) (\w+)", code, re.MULTILINE)) == {
        "numpy",
        "fastdenoise",
    }


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_demo_improves_a_photograph(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))["main"](folder=tmp_path)
    before, after = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert after > before + 8
    assert fd.io.read(tmp_path / "denoised.png").data.shape == (512, 512, 3)


def test_imports_point_one_way():
    for path in (ROOT / "fastdenoise").rglob("*.py"):
        part = path.relative_to(ROOT / "fastdenoise").parts[0].removesuffix(".py")
        tree = ast.parse(path.read_text("utf-8"))
        guards = (n for n in tree.body if "if TYPE_CHECKING" in ast.unparse(n).partition(":")[0])
        for_types = [node for guard in guards for node in guard.body]
        for node in ast.walk(tree):
            if part != "__init__" and isinstance(node, ast.ImportFrom) and node not in for_types:
                package, *inner = node.module.split(".")
                names = inner[:1] or [alias.name for alias in node.names]
                for name in set(names) & set(DEPTH) if package == "fastdenoise" else ():
                    assert DEPTH[name] >= DEPTH[part], f"{path} imports {name}"


def sources():
    paths = (ROOT / "fastdenoise").rglob("*.py")
    names = ((".".join(path.relative_to(ROOT).with_suffix("").parts), path) for path in paths)
    return {n.removesuffix(".__init__"): ast.parse(path.read_text("utf-8")) for n, path in names}


def test_no_files_import_each_other_in_a_circle():
    trees = sources()
    needs = {name: set() for name in trees}
    for name, tree in trees.items():
        guards = (n for n in tree.body if "if TYPE_CHECKING" in ast.unparse(n).partition(":")[0])
        for_types = [node for guard in guards for node in guard.body]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node not in for_types:
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                needs[name] |= {one if one in trees else node.module for one in inner}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) > len(trees)


def test_no_docstring_opens_as_a_fragment():
    kinds = ast.Module | ast.ClassDef | ast.FunctionDef
    for name, tree in sources().items():
        texts = (ast.get_docstring(node) for node in ast.walk(tree) if isinstance(node, kinds))
        for text in filter(None, texts):
            assert not re.match(r"(Of|For|As|With|In|From|Those|By|Whether)\b", text), (name, text)


def test_paths_in_the_manual_exist():
    for page in PAGES:
        for name in re.findall(r"`([\w/]+(?:\.py|/))`", page.read_text("utf-8")):
            places = (ROOT / name, ROOT / "fastdenoise" / name)
            known = name.split("/")[0] in {*DEPTH, "tests", "benchmarks", "training"}
            assert not (known or name.endswith(".py")) or any(map(Path.exists, places)), name


def public():
    modules = [fd.compat, fd.io, fd.metrics]
    inner = [getattr(m, name) for m in modules for name in m.__all__ if name.islower()]
    own = [getattr(fd, name) for name in fd.__all__]
    models = [one for one in own if one in (*table.METHODS, *fd.models.Wrapper.__subclasses__())]
    return [*filter(inspect.isfunction, own), *inner, *models, fd.Prox]


@pytest.mark.parametrize("one", public(), ids=lambda one: one.__name__)
def test_a_public_docstring_has_its_parameters_and_an_example(one):
    text = inspect.getdoc(one)
    assert ">>>" in text
    assert inspect.isclass(one) or "Returns\n---" in text
    entries = " ".join(re.findall(r"^(\S.*?)(?: : .*)?\n    \S", text, re.MULTILINE))
    for name, parameter in inspect.signature(one).parameters.items():
        kinds = typing.get_args(parameter.annotation) if name == "options" else ()
        names = [name] if not kinds or "**options" in entries else kinds[0].__annotations__
        assert set(names) <= set(re.findall(r"\w+", entries))


SCRIPT = """import numpy as np
import fastdenoise as fd
image = np.zeros((9, 9))
fd.denoise(image, fd.TV(0.1), boundary="periodic", threads=4, region=np.s_[:4, :4]).mean()
fd.denoise_large("a.tif", "b.tif", sigma=3, memory="1GB").model.to_json()
fd.denoise(image, sigmaa=3)
fd.denoise(image, boundary="wrap")
fd.solve(image, threads="4")
fd.denoize(image)
fd.denoise(image).meen()
"""


@pytest.mark.slow
def test_mypy_finds_a_users_mistakes(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    words = [
        sys.executable,
        "-m",
        "mypy",
        "--cache-dir",
        tmp_path,
        "--follow-imports=silent",
        script,
    ]
    said = subprocess.run(words, cwd=ROOT, capture_output=True, text=True).stdout
    assert set(re.findall(r"script.py:(\d+): error", said)) == {"6", "7", "8", "9", "10"}, said


def test_numba_outside_the_stated_range_is_refused(monkeypatch):
    (low, high), stated = (engine.OLDEST_NUMBA, engine.NEWEST_NUMBA), (ROOT / "pyproject.toml")
    assert f'"numba>={low[0]}.{low[1]},<{high[0]}.{high[1] + 1}"' in stated.read_text()
    monkeypatch.delenv("FASTDENOISE_ANY_NUMBA", raising=False)
    for version in ("0.60.0", f"0.{high[1] + 1}.0rc1", "1.0.0"):
        with pytest.raises(ImportError, match=f"this is {version}"):
            engine.check_numba(version)
