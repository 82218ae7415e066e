"""Run the benchmarks and print their tables."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import (
    bases,
    brisbane,
    device,
    dissociation,
    evolution,
    figures,
    jobs,
    joint,
    kernel,
    kim,
    ladder,
    minimum,
    misfit,
    molecules,
    nicoli,
    paper,
    prices,
    references,
    rehearsal,
    series_cpu,
    speed,
    upload,
    vqe,
    wide,
)
from .common import Settings
from .scorecard import scoring

SUITES = {
    "minimum": (minimum, 8),
    "nicoli": (nicoli, 12),
    "ladder": (ladder, 2),
    "misfit": (misfit, 30),
    "references": (references, 64),
    "kim": (kim, 1),
    "brisbane": (brisbane, 1),
    "evolution": (evolution, 4),
    "series-cpu": (series_cpu, 1),
    "wide": (wide, 1),
    "paper": (paper, 3),
    "kernel": (kernel, 1),
    "figures": (figures, 1),
    "vqe": (vqe, 2),
    "molecules": (molecules, 2),
    "dissociation": (dissociation, 8),
    "joint": (joint, 30),
    "prices": (prices, 4),
    "bases": (bases, 1),
    "device": (device, 8),
    "jobs": (jobs, 4),
    "upload": (upload, 1),
    "rehearsal": (rehearsal, 1),
    "speed": (speed, 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)} and score; all by default"
    )
    parser.add_argument("--quick", action="store_true", help="tiny workloads, to check that everything runs")
    parser.add_argument("--seeds", type=int, help="how many seeds (default: those of docs/benchmarks.md)")
    parser.add_argument("--only", default="", help="only the workloads or methods whose name contains this")
    parser.add_argument("--output", type=Path, default=Path("benchmark-output"), help="folder for plots and scores")
    parser.add_argument("--kim", type=Path, help="the data folder of Kim et al. (2023), for the kim suite")
    parser.add_argument("--brisbane", type=Path, help="the folder of values.csv, for the brisbane suite")
    parser.add_argument(
        "--compare",
        type=Path,
        nargs="+",
        default=[],
        metavar="FILE",
        help="an older score to compare a new one with, or two scores to compare without a run",
    )
    arguments = parser.parse_args()
    if arguments.compare and (arguments.suites != ["score"] or len(arguments.compare) > 2):
        parser.error("--compare takes one or two files, and goes with the score suite alone")
    if missing := [str(path) for path in arguments.compare if not path.is_file()]:
        parser.error(f"--compare takes files that the score suite wrote, but there is no {missing[0]}")
    for name in ("kim", "brisbane"):
        if name in arguments.suites and getattr(arguments, name) is None:
            parser.error(f"the {name} suite needs --{name} FOLDER")
    if unknown := set(arguments.suites) - {"score", *SUITES}:
        parser.error(f"a suite must be score or one of {', '.join(SUITES)}, got {', '.join(sorted(unknown))}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.suites or [*SUITES, "score"]:
        module, seeds = SUITES.get(name, (None, 0))
        count = arguments.seeds or (1 if arguments.quick else seeds)
        settings = Settings(
            arguments.quick, range(count), arguments.output, arguments.only, arguments.kim, arguments.brisbane
        )
        if module is None:
            scoring.main(settings, arguments.seeds, arguments.compare)
        else:
            module.main(settings)


if __name__ == "__main__":
    main()
