"""Whole calls, small images, volumes and busy nodes. "Faster" is than `release.COMMIT`."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import fastdenoise as fd

from . import release, scenes
from .core import FIRST_CALL, solver
from .measure import SIGMA, noisy, per_iteration, process, seconds, size, track


@track("times faster", [1, 3, 10])
def track_tv(sigmas):
    """The error is measured on a quarter of the image."""
    model, corner = f"fd.TV({sigmas * SIGMA})", "f[: len(f) // 2, : len(f) // 2].copy()"
    with release.both("f = noisy()") as sides:
        exact = f"fd.denoise(g, {model}, tol=0, max_iter={300 * sigmas})"
        old, new = (side(f"g = {corner};rms(fd.denoise(g, {model}), {exact})") for side in sides)
        print(f"RMS error {old:.3g}, and now {new:.3g}")
        assert new <= 1.01 * old
        return release.speed_up(sides, f"fd.denoise(f, {model})")


@track("times faster")
def track_tl1():
    with release.both("f, model = noisy(), fd.TL1(SIGMA)") as sides:
        old, new = (side("fd.solve(f, model).objective") for side in sides)
        print(f"objective {old:.2f}, and now {new:.2f}")
        assert new <= old
        return release.speed_up(sides, "fd.denoise(f, model)")


@track("times faster")
def track_l1tv():
    setup = "c = scenes.tiled(size(2048));f = scenes.salt_and_pepper(c, 0.3)"
    call = "fd.denoise(f, fd.L1TV(1 / 1.5, detect=False))"
    with release.both(setup) as sides:
        old, new = (side(f"scenes.psnr(c, {call})") for side in sides)
        assert new >= old - 0.005
        return release.speed_up(sides, call)


@track("times faster")
def track_32_pixels_square():
    with release.both("f, model = noisy(512)[:32, :32].copy(), fd.TV(SIGMA)") as sides:
        return release.speed_up(sides, "fd.denoise(f, model, tol=0, max_iter=20)", 1000)


@track("times faster")
def track_default_call():
    with release.both("f = noisy()") as sides:
        return release.speed_up(sides, "fd.denoise(f)", 1)


@track("times faster", ["f[:64, :64]", "f[200:264, 200:264]", "f"])
def track_small_default_call(part):
    """The corner is blank sky, on which several models are tried."""
    with release.both(f"f = scenes.gaussian(scenes.tiled(512), SIGMA);f = {part}.copy()") as sides:
        return release.speed_up(sides, "fd.denoise(f)", 15)


@track("times faster")
def track_tv_with_its_weight_chosen():
    with release.both("f = noisy()") as sides:
        return release.speed_up(sides, "fd.denoise(f, 'tv')", 5)


@track("times faster")
def track_measuring_the_noise():
    with release.both("f = noisy()") as sides:
        return release.speed_up(sides, "fd.estimate_noise(f)", 5)


@track("times faster", ["photograph", "blank", "shapes"])
def track_first_default_call(scene):
    def first(folder):
        with tempfile.TemporaryDirectory() as cache:
            code = FIRST_CALL.format(scene=scene, model="'auto'")
            return float(process("-c", code, cwd=folder, FASTDENOISE_CACHE_DIR=cache))

    with release.old_tree() as folder:
        old, new = first(folder), first(release.ROOT)
    print(f"{old:.2f} s, and now {new:.2f} s")
    return old / new


@track("ratio, lower is better")
def track_tl1_voxel_over_pixel():
    volume, plane, model = scenes.gaussian(scenes.volume(size(100)), SIGMA), noisy(), fd.TL1(SIGMA)
    voxels, pixels = per_iteration(solver(volume, model), solver(plane, model), many=24, rounds=3)
    return (voxels / volume.size) / (pixels / plane.size)


@track("ratio, lower is better")
def track_tv2_iteration_over_tv():
    second, first = per_iteration(*(solver(noisy(), m(SIGMA)) for m in (fd.TV2, fd.TV)))
    return second / first


@track("ratio, lower is better")
def track_batch_over_one_image():
    f, model = noisy(), fd.TV(SIGMA)
    batch = f.reshape(-1, 64, len(f) // 64, 64).swapaxes(1, 2).reshape(-1, 64, 64)
    many, one = seconds(
        lambda: fd.denoise(batch, model, batch_axes=0), lambda: fd.denoise(f, model)
    )
    return many / one


@track("throughput over that at one thread each", ["'auto'", "fd.TV(SIGMA)"])
def track_two_jobs(model):
    def elapsed(threads):
        start, rounds = time.perf_counter(), 12 if model == "'auto'" else 150
        code = f"len([fd.denoise(f, {model}, threads={threads}).size for _ in range({rounds})])"
        list(pool.map(lambda job: job(code), jobs))
        return time.perf_counter() - start

    with release.serving(release.ROOT) as a, release.serving(release.ROOT) as b:
        jobs, pool = (a, b), ThreadPoolExecutor(2)
        for job in jobs:
            job(f"f = noisy(1024);fd.denoise(f, {model}).size")
        times = [(elapsed(1), elapsed(None)) for _ in range(2)]
    return min(one for one, _ in times) / min(every for _, every in times)
