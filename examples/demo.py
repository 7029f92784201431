"""Adds noise to a photograph, removes it with no parameters, and reports the gain and speed."""

import sys
import time
from pathlib import Path

import numpy as np

import fastdenoise as fd
from fastdenoise.io import formats
from fastdenoise.io.samples import samples_of

NOISE = 0.08


def main(path=None, folder=Path("output")):
    if path:
        image = fd.io.read(path).replace(others=())
    else:
        from skimage import data

        image = fd.io.Image(data.astronaut(), "YXS", "rgb")
    samples = samples_of(image)
    clean, options = samples.decode(image.data), samples.options()
    peak = float(np.ptp(np.ma.masked_invalid(clean).astype(float)))
    noise = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    noisy = clean + np.float32(NOISE * peak) * noise

    print("Denoising; the first call ever compiles its kernels.", flush=True)
    fd.denoise(noisy, **options)
    start = time.perf_counter()
    result = fd.solve(noisy, **options)
    chosen = time.perf_counter()
    fd.denoise(noisy, result.model, **options)
    seconds = time.perf_counter() - chosen

    suffix = (
        ".png" if not path or formats.by_content(Path(path)).name in ("png", "jpeg") else ".tif"
    )
    for name, values in (("noisy", noisy), ("denoised", result.image)):
        fd.io.write(folder / f"{name}{suffix}", samples.holding(samples.encode(image.data, values)))
    before, after = (fd.metrics.psnr(clean, one, peak) for one in (noisy, result.image))
    print(f"output: {folder / f'denoised{suffix}'} (its input: {folder / f'noisy{suffix}'})")
    print(f"model:  {result.model.name}")
    print(f"PSNR:   {before:.2f} dB before, {after:.2f} dB after")
    print(f"speed:  {1000 * seconds:.0f} ms, or {clean.size / seconds / 1e6:.0f} million values/s")
    print(f"        {1000 * (chosen - start):.0f} ms with choosing the model")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (OSError, ValueError, ImportError, MemoryError) as error:
        sys.exit(f"error: {error}")
