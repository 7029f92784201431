"""Holds each option's entry, written once for the docstrings of all functions that take it."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
_ENTRIES = """\
channel_axis : int, str or None, default "auto"
    The axis of the channels, or None if there is none. "auto" takes a last axis of length 4 or
    less, if two more axes are left. An xarray's axes may be given by name.
batch_axes : int, str or sequence, optional
    The axes whose slices are separate images, such as time. They share the chosen parameters.
    For an xarray the default follows from the names of its dimensions.
spacing : sequence of float, optional
    The pixel size along each spatial axis. Only the ratios matter, unless a PSF is resampled or
    computed.
color : {"rgb", "coupled", "separate"}, optional
    "rgb" works on luma and chroma, and is the default for three channels. "separate" takes each
    channel alone, and "coupled" lets the channels share their edges.
mask : array of bool, optional
    True where a pixel has no data. Such pixels influence nothing, and come back as they were.
threads : int, optional
    By default, as many as the cores that this process may use.
sigma : float, tuple of float or ndarray, optional
    The standard deviation of white noise: one number, a tuple with one for each channel, or a map
    that broadcasts to the image. By default it is measured.
noise : Noise, str or path, optional
    What `estimate_noise` has returned, its JSON, or a file with that. It is not measured again.
doubt : {"keep", "remove"}, default "keep"
    What to do with fine detail that may be noise or texture. "remove" takes it for noise.
bounds : (float, float), optional
    The lowest and the highest value of the result, for TV, TV2, TGV and RichardsonLucy.
boundary : {"reflect", "periodic"}, default "reflect"
    How the image continues beyond its edges.
tol : float, optional
    The tolerance of an iterative solver. With 0 it runs exactly `max_iter` iterations.
max_iter : int, optional
    The most iterations that it may take.
stop : {"auto", "change"}, default "auto"
    "auto" compares the solver's error with what it has removed. "change" is the papers' rule,
    which compares one step with the whole image.
strength : float, default 1
    Multiplies the model's weight, whether that is chosen or given. Less than 1 keeps more detail
    and more noise, and 0 changes nothing. The result's `model` has the multiplied weight.
series_axis : int or str, optional
    The axis of the frames, bands or echoes of one scene, which are then denoised together. That
    gains much, but makes the frames depend on each other.
stripe_axis : int, str or a pair of them, optional
    The axis along which stripes run. They are removed first, as by `destripe`.
device : str or torch.device, optional
    Where to solve: "cuda", "cuda:1", "mps" or "xpu", which need PyTorch. "torch:cpu" runs the same
    code on the CPU. By default, an array on a GPU is solved there, and any other on the CPU.
progress : bool, optional
    Whether to show a progress bar.
out : ndarray, optional
    An array that receives the result, rounded and clipped if it holds integers.
callback : callable, optional
    It is given an `Iterate` after each iteration of each channel, and returns True to stop.
history : bool, default False
    Whether to record each iteration in the result's `history`. That takes longer.
region : tuple of slice, optional
    Return only this part of the result, as a plain array. Only it and a margin are solved.
"""
OPTIONS = {entry.partition(" ")[0]: entry for entry in re.findall(r"\w.*\n(?: .*\n)+", _ENTRIES)}


def with_options(kind: Any) -> Callable[[F], F]:
    """Return a decorator that replaces the line `**options` by the entries of a TypedDict."""

    def fill(function: F) -> F:
        if function.__doc__ and (line := re.search(r"^( *)\*\*options\n", function.__doc__, re.M)):
            entries = "".join(OPTIONS[name] for name in kind.__annotations__)
            function.__doc__ = function.__doc__.replace(line[0], textwrap.indent(entries, line[1]))
        return function

    return fill
