"""Pixels are freed when a call ends. In a cycle, a batch's would pile up until a collection."""

import gc

import numpy as np
import pytest

import fastdenoise as fd
from tests.conftest import noisy

F = noisy(96, 96).astype(np.float32)


def bytes_in_cycles(call):
    call()
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        call()
        gc.collect()
        held = {id(one): one for one in gc.get_referents(*gc.garbage) if type(one) is np.ndarray}
        return sum(one.nbytes for one in held.values())
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_cycle_would_be_noticed():
    def tie():
        cycle = [F.copy()]
        cycle.append(cycle)

    assert bytes_in_cycles(tie) >= F.nbytes


@pytest.mark.parametrize(
    "options", [{}, {"model": "tl1"}, {"stripe_axis": 0}, {"region": np.s_[:9]}], ids=str
)
def test_a_call_leaves_no_pixels_in_a_cycle(options):
    assert bytes_in_cycles(lambda: fd.denoise(F, **options)) < F.nbytes / 2


@pytest.mark.parametrize("more", [(), ("--removed", "gone.tif")], ids=str)
def test_nor_does_the_command(command, more):
    fd.io.write("a.tif", F)

    def run():
        assert command("run", "a.tif", "-o", "b.tif", "--overwrite", *more)[0] == 0

    assert bytes_in_cycles(run) < F.nbytes / 2
