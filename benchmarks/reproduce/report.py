"""Finds the pictures, and collects tables and figures into one page."""

from pathlib import Path

import numpy as np
from skimage import color, data, transform

from .. import scenes

STAND_INS = {
    "cameraman": lambda: scenes.photo("camera"),
    "peppers": lambda: color.rgb2gray(scenes.photo("coffee"))[:, 100:500],
    "lena": lambda: color.rgb2gray(scenes.photo("astronaut")),
    "shape": lambda: data.shepp_logan_phantom(),
}


class Report:
    def __init__(self, images, folder):
        self.images, self.folder, self.lines = images, Path(folder), []
        self.folder.mkdir(parents=True, exist_ok=True)

    def say(self, text):
        self.lines += [text, ""]
        print(text, end="\n\n", flush=True)
        (self.folder / "results.md").write_text("\n".join(self.lines), "utf-8")

    def picture(self, name, side=None):
        """The file whose name starts with `name` and `side`, or else a stand-in."""
        found = sorted(Path(self.images).glob(f"{name}{side or ''}*.*")) if self.images else []
        if found:
            return scenes.load(found[0], grey=True)
        self.say(
            f"A scikit-image picture stands in for {name}, so the paper's values do not apply."
        )
        return transform.resize(STAND_INS[name](), (side or 256,) * 2).astype(np.float32)

    def table(self, title, head, rows):
        lines = (f"| {' | '.join(map(str, row))} |" for row in (head, ["---"] * len(head), *rows))
        self.say(f"### {title}\n\n" + "\n".join(lines))

    def figure(self, name, rows, columns, draw, size=(4, 3.2)):
        from matplotlib.figure import Figure

        figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
        draw(figure.subplots(rows, columns, squeeze=False))
        figure.savefig(self.folder / f"{name}.png", dpi=90)
        self.say(f"![{name}]({name}.png)")
