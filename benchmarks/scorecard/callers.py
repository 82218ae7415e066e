"""The ways in which a program calls an estimator. All go through the public API, so that any version can be scored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qiskit_szne import SurrogateEstimator

from .. import vqe
from ..workloads import Problem


@dataclass
class Client:
    """Keeps the estimators that a program makes, every answer that it gets, and the point where it ends."""

    problem: Problem
    mode: Any
    options: dict[str, Any]
    seed: int
    estimators: list[SurrogateEstimator] = field(default_factory=list)
    answers: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    end: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.seed)

    def new_estimator(self) -> SurrogateEstimator:
        seed = 1000 * self.seed + len(self.estimators)
        self.estimators.append(SurrogateEstimator(self.mode, self.options | {"seed": seed}))
        return self.estimators[-1]

    @property
    def estimator(self) -> SurrogateEstimator:
        return self.estimators[-1] if self.estimators else self.new_estimator()

    def uniform(self, count: int, radius: float) -> np.ndarray:
        return self.rng.uniform(-radius, radius, (count, self.problem.circuit.num_parameters))

    def energy(self, points: np.ndarray, *, bound: bool = False) -> np.ndarray:
        """One call. With ``bound`` each point is sent as a circuit with its values assigned."""
        rows, circuit, observable = np.atleast_2d(points).copy(), self.problem.circuit, self.problem.observable
        pubs = [(circuit.assign_parameters(x), [observable]) for x in rows] if bound else [(circuit, observable, rows)]
        results = self.estimator.run(pubs).result()
        evs, stds = np.concatenate([(each.data.evs, each.data.stds) for each in results], axis=1)
        self.answers.append((rows, evs, stds))
        return evs.reshape(np.shape(points)[:-1])


Points = Callable[[Client], np.ndarray]


def uniform(count: int, radius: float = np.pi) -> Points:
    return lambda client: client.uniform(count, radius)


def sweep(count: int, low: float, high: float) -> Points:
    return lambda client: np.linspace(low, high, count)[:, None]


def one_call(points: Points, client: Client) -> None:
    client.energy(points(client))


def call_by_call(points: Points, client: Client) -> None:
    for point in points(client):
        client.energy(point)


def first_calls(points: Points, client: Client) -> None:
    """Each point is the first of a new estimator."""
    for point in points(client):
        client.new_estimator()
        client.energy(point)


def after_training(points: Points, client: Client) -> None:
    client.estimator.train(client.problem.circuit, client.problem.observable)
    call_by_call(points, client)


def optimiser(name: str, calls: int, radius: float, client: Client, *, bound: bool = False) -> None:
    """COBYLA, SPSA or gradient descent for about so many points, from a start within ``radius`` of zero."""

    def energy(points: np.ndarray) -> np.ndarray:
        return client.energy(points, bound=bound)

    extra = {"cobyla": [min(2 * radius, 1.0)], "spsa": [client.seed], "descent": []}[name]
    client.end = getattr(vqe, name)(energy, client.uniform(1, radius)[0], calls, *extra)


def search(shots: int, radius: float, client: Client) -> None:
    problem = client.problem
    result = client.estimator.minimize(problem.circuit, problem.observable, client.uniform(1, radius)[0], shots=shots)
    client.answers.append((result.x[None], np.array([result.fun]), np.array([result.std])))
    client.end = result.x
