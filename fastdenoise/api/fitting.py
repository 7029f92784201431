"""Defines `fit`."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path
from typing import Any, Literal, Unpack

from fastdenoise import io, models
from fastdenoise.api.docstrings import with_options
from fastdenoise.common.notices import warn
from fastdenoise.common.parameters import check_choice, check_number
from fastdenoise.core.source import Source
from fastdenoise.fitting import fitting, lessons
from fastdenoise.io import choice, folders
from fastdenoise.io.samples import samples_of
from fastdenoise.kernels.engine import threads
from fastdenoise.options import AXIS_OPTIONS, AxisOptions, check_device
from fastdenoise.solvers.network import networks


def _listed(given: Any) -> list[Any]:
    """Return each array and file that is given by itself, in a list or in a folder."""
    if isinstance(given, list | tuple):
        return [one for item in given for one in _listed(item)]
    if isinstance(given, str | os.PathLike) and folders.is_folder(Path(given)):
        return list(folders.images_in(Path(given), "-", []))
    return [given]


def _source(image: Any, options: dict[str, Any], files: contextlib.ExitStack) -> Source:
    if not isinstance(image, str | os.PathLike):
        return Source(image, dict(options), AXIS_OPTIONS)
    choice.require_an_image(pictures := files.enter_context(io.opened(image)).all)
    samples = samples_of(next((one for one in pictures if not one.fixed), pictures[0]))
    return Source(samples.image.data, samples.options() | options, decode=samples.decode)


def _name(image: Any, index: int) -> str:
    path = image.source if isinstance(image, tuple) else image  # type: ignore[attr-defined]
    return f"image {index}" + (f" ({path})" if isinstance(path, str | os.PathLike) else "")


def paired(images: list[Any], repeats: list[Any] | None) -> dict[str, tuple[Any, Any]]:
    """Return the images that are learned from by their names, each with its repeat or None."""
    if not images:
        raise ValueError("there are no images to learn from")
    if repeats is not None and len(repeats) != len(images):
        raise ValueError(f"there are {len(images)} image(s), but {len(repeats)} repeat(s)")
    both = zip(images, repeats or [None] * len(images), strict=True)
    return {_name(pair[0], k): pair for k, pair in fitting.spread(list(enumerate(both)))}


def run(
    sources: dict[str, tuple[Source, Source | None]], path: Path, pairs: str, network: str | None,
    seconds: float, seed: int, device: Any, progress: bool,
) -> fitting.Fitted:  # fmt: skip
    """Check the settings, and tune the network behind a progress bar."""
    from tqdm.auto import tqdm

    check_choice("pairs", pairs, lessons.PAIRS)
    check_number("seconds", seconds, {"above": 0})
    first, repeat = next(iter(sources.values()))
    if pairs != "auto" and repeat:
        raise ValueError("give either repeats or a kind of pairs, not both")
    networks.load(network := networks.FAST if network == "fast" else network or networks.DEFAULT)
    form = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    # With None, the bar shows only on a terminal.
    hidden = None if progress else True
    with (
        threads.limit(first.options.threads),
        tqdm(total=1.0, desc="tuning", bar_format=form, leave=False, disable=hidden) as bar,
    ):
        settings = pairs, network, seconds, seed, device and check_device(device)
        request = fitting.Request(path, *settings, lambda done: bar.update(done - bar.n))
        return fitting.fit(sources, request)


@with_options(AxisOptions)
def fit(
    images: Any,
    repeats: Any = None,
    path: str | os.PathLike[str] | None = None,
    *,
    pairs: Literal["auto", "frames", "counts", "single"] = "auto",
    network: str | None = None,
    seconds: float = 100,
    seed: int = 0,
    device: Any = None,
    progress: bool = True,
    **options: Unpack[AxisOptions],
) -> models.Model:
    """Tune a shipped network on your own noisy images. It needs PyTorch; the result does not.

    A fifth of the pixels is held out, and the tuned network must beat the default on those.

    Parameters
    ----------
    images : array_like, path, or a list of them
        Noisy images, files or folders. Of many or large ones, a sample is taken.
    repeats : array_like, path, or a list of them, optional
        A second exposure of each image, in the same order.
    path : path, optional
        The network file to write, which replaces any file there. By default it is a temporary one.
    pairs : {"auto", "frames", "counts", "single"}, default "auto"
        What to learn from if there are no repeats: neighbouring frames along `batch_axes`, counts
        that are split in two, or single images with white noise. "auto" takes the first that suits.
    network : str, optional
        The network to start from: "fast", the name of a shipped one, or a file.
    seconds : float, default 100
        The time to aim for. More time gives more steps.
    seed : int, default 0
        The seed of all draws. It gives the same network, unless the time runs short.
    device : str or torch.device, optional
        Where to tune, such as "cuda". By default that is the CPU.
    progress : bool, default True
        Whether to show a progress bar on a terminal, and to print the gain.
    **options

    Returns
    -------
    Model
        A `Learned` that names the file. If nothing is gained, a warning says why, the file gets the
        default network, and the default model is returned.

    Examples
    --------
    >>> model = fd.fit("half1.mrc", "half2.mrc", "mine.npz")  # doctest: +SKIP
    >>> clean = fd.denoise(fd.io.read("other.mrc").data, model)  # doctest: +SKIP
    """
    firsts, others = _listed(images), None if repeats is None else _listed(repeats)
    each = paired(firsts, others)
    target = Path(path or Path(tempfile.mkdtemp(prefix="fastdenoise-"), "fitted.npz"))
    named = [one for one in firsts + (others or []) if isinstance(one, str | os.PathLike)]
    if os.path.realpath(target) in map(os.path.realpath, named):
        raise ValueError(f"{target} is an input; choose another name")
    with contextlib.ExitStack() as files:
        sources: Any = {
            name: [None if one is None else _source(one, dict(options), files) for one in both]
            for name, both in each.items()
        }
        found = run(sources, target, pairs, network, seconds, seed, device, progress)
    if not found.gain:
        warn(found.summary)
    elif progress:
        print(found.summary, file=sys.stderr)
    return found.model
