"""The manual's examples, the demo, and the direction of imports."""

import ast
import re
import runpy

import pytest

import fastdenoise as fd
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "__main__",
    "cli plugin",
    "api compat",
    "tiling",
    "io",
    "arrays",
    "auto",
    "noise",
    "solvers",
    "kernels",
    "models options metrics common",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for code in examples(page):
        exec(compile(code, page.name, "exec"), names := {})
        assert {"fd", "denoise_tv_chambolle"} & set(names)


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
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if part != "__init__" and isinstance(node, ast.ImportFrom):
                package, *inner = node.module.split(".")
                names = inner[:1] or [alias.name for alias in node.names]
                for name in set(names) & set(DEPTH) if package == "fastdenoise" else ():
                    assert DEPTH[name] >= DEPTH[part], f"{path} imports {name}"
