import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from benchmarks import scenes

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
ROOT = Path(__file__).parents[1]
MAIN = "from fastdenoise.cli.main import main; main()"
needs_data = pytest.mark.skipif(not scenes.DATA.is_dir(), reason=f"no sample data in {scenes.DATA}")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def noisy(*shape, seed=0):
    """A step edge under noise of σ = 0.1, in float64."""
    step = np.arange(shape[-1]) >= shape[-1] / 2
    return 0.25 + 0.5 * step + 0.1 * np.random.default_rng(seed).standard_normal(shape)


def slow(*values, **more):
    """A case that `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow, **more)


def partly_slow(values, quick, names=None):
    """Each model compiles its own kernels, so `make test` takes one of each family."""
    pairs = zip(values, names or values, strict=True)
    return [(pytest.param if name in quick else slow)(one, id=name) for one, name in pairs]


def environment(**extra):
    paths = {
        "PYTHONPATH": str(ROOT),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    return os.environ | paths | {name: str(value) for name, value in extra.items()}


def python(code, *args, timeout=200, cwd=None, **env):
    """Run `code` in a new process, and return what it printed."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, args)]
    done = subprocess.run(
        command, env=environment(**env), capture_output=True, text=True, timeout=timeout, cwd=cwd
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def in_process(*words, before="", cwd):
    """Start the command in a new process, after the code `before`."""
    command = [sys.executable, "-c", f"{before}\n{MAIN}", *map(str, words)]
    return subprocess.Popen(command, cwd=cwd, env=environment(), stderr=subprocess.PIPE, text=True)


@pytest.fixture(scope="session")
def camera():
    return scenes.photo()[60:316, 130:386].copy()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder: (exit code, stdout, stderr)."""
    from fastdenoise.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(main.signal, "signal", lambda *_: None)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["fastdenoise", *map(str, words)])
        try:
            main.main()
            code = 0
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
