import argparse
import warnings

import fastdenoise as fd

from . import l1tv, scad, tl1
from .report import Report

PAPERS = {"tl1": tl1, "l1tv": l1tv, "scad": scad}


def main():
    parser = argparse.ArgumentParser(description="Regenerate the three papers' experiments.")
    parser.add_argument(
        "--images", help="a folder with cameraman256, cameraman512, lena256, peppers512 and shape"
    )
    parser.add_argument("--output", default="output/reproduce")
    parser.add_argument("--papers", nargs="+", choices=PAPERS, default=list(PAPERS))
    flags = parser.parse_args()
    report = Report(flags.images, flags.output)
    report.say("# The papers reproduced\n\nEach cell gives our value, and the paper's in brackets.")
    # Searches visit settings that never settle; their score says all that matters.
    warnings.simplefilter("ignore", fd.ConvergenceWarning)
    for name in flags.papers:
        PAPERS[name].run(report)
    print(f"written to {report.folder}")


if __name__ == "__main__":
    main()
