"""Run the benchmarks and print their tables."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import device, figures, kernel, kim, ladder, minimum, molecules, paper, rehearsal, speed, upload, vqe, wide
from .common import Settings

SUITES = {
    "minimum": (minimum, 8),
    "ladder": (ladder, 2),
    "kim": (kim, 1),
    "wide": (wide, 1),
    "paper": (paper, 3),
    "kernel": (kernel, 1),
    "figures": (figures, 1),
    "vqe": (vqe, 2),
    "molecules": (molecules, 2),
    "device": (device, 8),
    "upload": (upload, 1),
    "rehearsal": (rehearsal, 1),
    "speed": (speed, 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny workloads, to check that everything runs")
    parser.add_argument("--seeds", type=int, help="how many seeds (default: those of docs/benchmarks.md)")
    parser.add_argument("--only", default="", help="only the workloads or methods whose name contains this")
    parser.add_argument("--output", type=Path, default=Path("benchmark-output"), help="folder for the plots")
    parser.add_argument("--kim", type=Path, help="the data folder of Kim et al. (2023), for the kim suite")
    arguments = parser.parse_args()
    if "kim" in arguments.suites and arguments.kim is None:
        parser.error("the kim suite needs --kim FOLDER")
    if unknown := set(arguments.suites) - SUITES.keys():
        parser.error(f"a suite must be one of {', '.join(SUITES)}, got {', '.join(sorted(unknown))}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.suites or SUITES:
        module, seeds = SUITES[name]
        count = arguments.seeds or (1 if arguments.quick else seeds)
        module.main(Settings(arguments.quick, range(count), arguments.output, arguments.only, arguments.kim))


if __name__ == "__main__":
    main()
