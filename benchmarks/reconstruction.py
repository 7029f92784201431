"""Inside other solvers: `Prox`, TGV, PoissonTV and plug-and-play."""

import functools

import numpy as np
from scipy import ndimage

import fastdenoise as fd

from . import scenes
from .core import solver
from .measure import QUICK, SIGMA, noisy, peer, per_iteration, samples, size, timed, track

WEIGHT, STEPS = 0.01, 100


def proximal_gradient(prox):
    """Deblurs 512² in PyProximal. Returns the seconds in `prox(x, tau)`, and the objective."""
    pyproximal, pylops, spent = peer("pyproximal"), peer("pylops"), []
    clean = scenes.tiled(size(512)).astype(float)

    def blur(x):
        return ndimage.gaussian_filter(x.reshape(clean.shape), 1.6, mode="wrap").ravel()

    class Timed(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0

        def prox(self, x, tau):
            seconds, result = timed(lambda: prox(x, float(np.ravel(tau)[0])))
            spent.append(seconds)
            return result

    data = scenes.gaussian(blur(clean), 0.03)
    fit = pyproximal.L2(pylops.FunctionOperator(blur, blur, clean.size), data)
    x = pyproximal.optimization.primal.ProximalGradient(fit, Timed(), data, tau=1.0, niter=STEPS)
    return sum(spent), fit(x) + fd.Prox(fd.TV(WEIGHT), clean.shape, float).value(
        x.reshape(clean.shape)
    )


@functools.cache
def _ours():
    operator = fd.compat.prox_operator(fd.TV(WEIGHT), (size(512),) * 2)
    operator.prox(noisy(512).astype(float).ravel(), 1), operator.reset()
    return proximal_gradient(operator.prox)


def _against(rivals):
    """The first of `rivals` that gets within 0.1% of our objective counts, or else the last."""
    seconds, objective = _ours()
    for name, prox in rivals.items():
        theirs, value = proximal_gradient(prox)
        print(f"{name}: {value:.3f} in {theirs:.2f} s; ours: {objective:.3f} in {seconds:.2f} s")
        if value <= 1.001 * objective:
            break
    return theirs / seconds


@track("times less in the prox")
def track_against_pyproximal():
    tv, shape = peer("pyproximal").TV, (size(512),) * 2
    return _against({f"{n} iterations": tv(shape, WEIGHT, n, 0).prox for n in (10, 20, 40)})


@track("times less in the prox")
def track_against_cold_calls():
    def cold(x, tau, tol):
        return fd.denoise(x.reshape(size(512), -1), fd.TV(WEIGHT * tau), tol=tol).ravel()

    cold(noisy(512).astype(float), 1, None)
    return _against({f"tol={tol}": functools.partial(cold, tol=tol) for tol in (0.12, None, 0.03)})


@track("ratio, lower is better", ["tgv", "poisson"])
def track_iteration_over_tv(name):
    f = abs(noisy())
    ours, tv = per_iteration(
        solver(f, fd.models.BY_NAME[name](SIGMA)), solver(f, fd.TV(SIGMA)), rounds=3
    )
    return ours / tv


@track("ratio, lower is better")
def track_tgv_mse_over_tv_on_ramps():
    y, x = np.mgrid[:128, :128].astype(np.float32) / 128
    clean = np.where(np.maximum(abs(y - 0.5), abs(x - 0.5)) < 0.25, 1.2 - x, 0.7 * x + 0.3 * y)
    f = scenes.gaussian(clean, 0.05)
    tgv, tv = (
        scenes.best_weight(clean, lambda w, m=m: fd.denoise(f, m(w)), 0.02, 0.3)[0]
        for m in (fd.TGV, fd.TV)
    )
    return 10 ** ((tv - tgv) / 10)


@track("dB above tv2")
def track_learned_deblurring():
    gains, psf = [], scenes.gaussian_psf()
    for seed, path in enumerate(samples("classic/set12/*.png")[: 1 if QUICK else None]):
        clean = scenes.load(path, grey=True)
        f = scenes.gaussian(ndimage.convolve(clean, psf, mode="reflect"), 0.01, seed)
        ours, rival = (scenes.psnr(clean, fd.deblur(f, psf, name)) for name in ("learned", "tv2"))
        gains.append(ours - rival)
    print(f"worst of {len(gains)}: {min(gains):+.2f} dB")
    return np.mean(gains)
