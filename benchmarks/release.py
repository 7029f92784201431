"""This checkout against a release, which runs in a process of its own and takes turns."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from .measure import skip

COMMIT = os.environ.get("FASTDENOISE_BASELINE", "81f1ce0")
ROOT = Path(__file__).parents[1]
SERVER = """
import json, sys, time
import numpy as np
import fastdenoise as fd
from benchmarks import scenes
from benchmarks.measure import *
for line in sys.stdin:
    *steps, last = json.loads(line).split(";")
    exec(";".join(steps))
    print(json.dumps(eval(last)), flush=True)
"""


@contextlib.contextmanager
def old_tree(commit=COMMIT):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        skip(f"the commit {commit} is not in this clone")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield folder


@contextlib.contextmanager
def serving(folder):
    """A function that runs statements there, and returns the value of the last."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, **pipes) as process:

        def run(code):
            print(json.dumps(code), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


@contextlib.contextmanager
def both(setup="0", commit=COMMIT):
    """(old, new), after each has run `setup`."""
    with old_tree(commit) as folder, serving(folder) as old, serving(ROOT) as new:
        old(f"{setup};0"), new(f"{setup};0")
        yield old, new


def speed_up(sides, call, repeats=2, turns=3):
    """The old best time over the new."""
    code = f"seconds(lambda: {call}, rounds={repeats})[0]"
    old, new = map(min, zip(*([side(code) for side in sides] for _ in range(turns)), strict=True))
    print(f"{1000 * old:.4g} ms, and now {1000 * new:.4g} ms")
    return old / new
