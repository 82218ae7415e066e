"""A user's program, to be killed and run again: ``python -m tests.storage.program STORE LOG``.

It trains, then makes a few measured calls. Every job is logged as it is sent.
"""

import json
import sys

from qiskit_szne import SurrogateEstimator

from ..fakes import Spy
from ..problems import ask, ising, uniform


def run(store, backend, seed=3):
    circuit, hamiltonian = ising()
    estimator = SurrogateEstimator(backend, {"store": store, "seed": seed, "max_shots_per_job": 30_000})
    estimator.train(circuit, hamiltonian)
    values = ask(estimator, circuit, hamiltonian, uniform(2)).data.evs.tolist()
    values += [float(ask(estimator, circuit, "YYI", point).data.evs) for point in uniform(6, radius=0.3)]
    return values, estimator.usage


class Logged(Spy):
    def run(self, circuits, **options):
        with open(sys.argv[2], "a") as log:
            log.write(f"{len(circuits) * options['shots']}\n")
        return super().run(circuits, **options)


if __name__ == "__main__":
    sys.modules["mitiq"] = None  # Its import takes seconds, and the folds without it must be the same.
    print(json.dumps(run(sys.argv[1], Logged(readout=0.01))[0]))
