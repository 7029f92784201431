"""Chopra and Lian: Figures 3 to 6 and Tables 1 to 3. Intensities are 0 to 255, and λ is 2w."""

import numpy as np
from scipy import ndimage
from skimage import color, data, transform

import fastdenoise as fd

from .. import scenes

ES = (1, 10, 100, 500)
# MSE for TV, SATV and SCAD.
PRINTED = {
    "Table 1: thick squares": {
        20: (31.97, 24.96, 17.13),
        40: (114.71, 95.76, 92.00),
        80: (415.11, 387.10, 383.77),
    },
    "Table 2: turned grey squares": {
        10: (37.02, 34.10, 29.10),
        20: (99.37, 92.46, 77.39),
        40: (370.68, 275.08, 266.65),
        80: (886.95, 858.32, 805.66),
    },
}
OBJECTS = {
    "duck": (77.20, 75.80, 69.70),
    "person": (93.22, 84.89, 79.35),
    "board": (82.58, 74.95, 68.87),
    "fish": (70.99, 63.69, 55.58),
}


def weights(sigma):
    return (sigma * np.geomspace(0.2, 5, 29)).tolist()


def curve(clean, f, sigma, model):
    return [scenes.mse(clean, fd.denoise(f, model.replace(weight=w))) for w in weights(sigma)]


def tuned(clean, f, sigma, model):
    return model.replace(weight=weights(sigma)[np.argmin(curve(clean, f, sigma, model))])


def rivals(clean, f, sigma, e=10):
    """SATV's first step is TV at its best weight, as in the paper."""
    return {
        "TV": fd.TV(),
        "SATV": fd.SATV(e=e, pilot=tuned(clean, f, sigma, fd.TV()).weight),
        "SCAD": fd.SCAD(),
    }


def by_sure(clean, sigma, printed):
    """Weights by SURE with the paper's estimate of σ; SATV's e by the true error."""
    f = scenes.gaussian(clean, sigma)
    estimate = fd.estimate_sigma(f, "median")

    def chosen(model):
        return min(
            (model.replace(weight=w) for w in weights(sigma)), key=lambda m: fd.sure(f, m, estimate)
        )

    def error(model):
        return scenes.mse(clean, fd.denoise(f, model))

    tv = chosen(fd.TV())
    satv = min((chosen(fd.SATV(e=e, pilot=tv.weight)) for e in ES), key=error)
    cells = [
        f"{error(m):.1f} ({p})" for m, p in zip((tv, satv, chosen(fd.SCAD())), printed, strict=True)
    ]
    return [*cells, f"{satv.e:g}"]


def _figures(report, clean):
    f = scenes.gaussian(clean, 20)
    lambdas, at_20 = 2 * np.array(weights(20)), rivals(clean, f, 20)

    def errors(grid):
        for axes, sigma in zip(grid[0], (10, 20, 40), strict=True):
            noisy = scenes.gaussian(clean, sigma)
            for name, model in rivals(clean, noisy, sigma).items():
                axes.loglog(
                    2 * np.array(weights(sigma)), curve(clean, noisy, sigma, model), label=name
                )
            axes.set(title=f"σ = {sigma}", xlabel="λ", ylabel="MSE")
            axes.tick_params(which="minor", labelbottom=False)
            axes.legend()

    def bias(grid):
        for name, model in at_20.items():
            u = fd.denoise(f, tuned(clean, f, 20, model))
            for axes, level in zip(grid[0], (0, 255), strict=True):
                axes.hist(
                    u[clean == level],
                    np.arange(level - 20, level + 20),
                    histtype="step",
                    label=name,
                )
                axes.set(title=f"pixels that were {level}", xlabel="restored value")
                axes.legend()

    def sensitivity(grid):
        for e in ES:
            values = curve(clean, f, 20, at_20["SATV"].replace(e=e))
            grid[0, 0].loglog(lambdas, values, label=f"e = {e}: least {min(values):.1f}")
        grid[0, 0].set(title="SATV at σ = 20", xlabel="λ", ylabel="MSE")
        grid[0, 1].semilogx(lambdas, curve(clean, f, 20, fd.SCAD()), label="true MSE")
        grid[0, 1].semilogx(
            lambdas, [fd.sure(f, fd.SCAD(w), 20) for w in weights(20)], ".", label="SURE"
        )
        grid[0, 1].set(title="SCAD at σ = 20", xlabel="λ")
        grid[0, 0].legend(), grid[0, 1].legend()

    report.figure("scad-mse", 1, 3, errors)
    report.figure("scad-bias", 1, 2, bias)
    report.figure("scad-e-and-sure", 1, 2, sensitivity)


def run(report):
    report.say("## SCAD\n\nEvery image is a stand-in, so compare only the ratios between methods.")
    _figures(report, scenes.squares(128, 4, (0, 255)))
    grey = scenes.squares(182, 4, (0, 170, 60, 255, 110))
    turned = ndimage.rotate(grey, 45, reshape=False, order=0)[27:-27, 27:-27]
    head = ["TV", "SATV", "SCAD", "SATV's e"]
    for (title, printed), clean in zip(
        PRINTED.items(), (scenes.squares(128, 8, (0, 255)), turned), strict=True
    ):
        report.table(
            title, ["σ", *head], [[s, *by_sure(clean, s, row)] for s, row in printed.items()]
        )
    objects = {
        "phantom": data.shepp_logan_phantom(),
        "horse": 1.0 * data.horse(),
        "coins": data.coins() / 255,
        "cup": color.rgb2gray(data.coffee()),
    }
    rows = [
        [
            f"{name} ({theirs})",
            *by_sure(np.float32(255 * transform.resize(image, (144, 192))), 40, printed),
        ]
        for (name, image), (theirs, printed) in zip(objects.items(), OBJECTS.items(), strict=True)
    ]
    report.table("Table 3: objects at σ = 40", ["Image", *head], rows)
