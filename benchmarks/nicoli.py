"""The setting in which shot-frugal optimisers are published: Nicoli et al., NeurIPS 2023."""

from __future__ import annotations

import numpy as np

from . import few_shots
from .common import Settings, run_all, show
from .minimum import run_ours
from .rivals import NICOLI, problem_of

SHOTS = 1_230_000
NFT = few_shots.Rival(5)
"""Five sweeps over the 40 parameters, which leaves about 1,000 shots for each circuit."""


def main(settings: Settings) -> None:
    budget, seeds = 40_000 if settings.quick else SHOTS, settings.seeds
    finalists = set() if settings.quick else set(few_shots.tuned(NICOLI, budget, quick=False))
    tried = run_all(few_shots.on_device, [(NICOLI, each, seed, budget) for each in {NFT, *finalists} for seed in seeds])
    ends = {rival: [tried[NICOLI, rival, seed, budget] for seed in seeds] for rival in {NFT, *finalists}}
    ours = run_all(run_ours, [(NICOLI, seed, budget) for seed in seeds])
    methods = {
        "NFT": ends[NFT],
        "the tuned few-shot rival": min(ends.values(), key=np.mean),
        "minimize": [each.run.energies[-1] for each in ours.values()],
    }
    rows = [
        [name, f"{np.mean(each):.3f} ± {np.std(each) / np.sqrt(max(len(each) - 1, 1)):.3f}", f"{np.median(each):.3f}"]
        for name, each in methods.items()
    ]
    ground = np.linalg.eigvalsh(problem_of(NICOLI).observable.to_matrix())[0]
    show(f"nicoli: {len(seeds)} seeds; the ground state is at {ground:.3f}", ["method", "mean energy", "median"], rows)
