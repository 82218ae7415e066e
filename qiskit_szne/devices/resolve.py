"""The choice of the device that serves the ``mode`` that a user passes."""

from __future__ import annotations

import sys
from functools import singledispatch
from typing import Any

from qiskit.primitives import BackendEstimatorV2, BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from ..errors import warn
from ..options import SurrogateOptions
from ..runtime_options import ThroughRuntime
from .aer import AerEstimatorDevice
from .backends import (
    backend_behind,
    is_backend_primitive,
    is_ibm,
    is_instance,
    is_own_estimator,
    is_runtime_primitive,
    is_server_side,
    is_simulator,
    most_shots,
)
from .base import Device
from .estimator import EstimatorDevice
from .identity import has_readout_error
from .reseeding import is_aer_estimator
from .runtime_settings import DATA_OPTIONS, given_options, hashed_options
from .sampler import BackendDevice, SamplerDevice
from .simulation import Simulation, runs_on_aer

_RUNTIME = "qiskit_ibm_runtime"


def resolve_device(mode: Any, options: SurrogateOptions, *, quiet: bool = False, as_released: bool = False) -> Device:
    """Return the device for ``mode``. Call this on the user's thread, where an open session can be seen.

    ``as_released`` runs a session through Runtime's estimator, whose results a store of version 0.1.0 holds.
    """
    if mode is None and _RUNTIME not in sys.modules:
        raise ValueError(
            "A backend or session must be specified, got mode=None outside any session. "
            "Pass a backend, or use SurrogateEstimator.load(path) to answer offline."
        )
    injects, kernel = options.amplifier == "pea", options.surrogate.kind == "kernel"
    rehearses = bool(options.runtime) and is_ibm(mode)  # a fake backend then takes the options that its device will
    rehearses |= isinstance(options.runtime, ThroughRuntime)
    local = rehearses or (injects and isinstance(mode, BackendV2) and is_simulator(mode))
    if mode is None or local or is_instance(mode, _RUNTIME, "IBMBackend", "Session", "Batch"):
        from .ibm import own_device

        device = own_device(mode, options, _runtime_links, as_released=as_released and not (injects or kernel))
    elif injects:
        raise ValueError(
            f"amplifier='pea' runs through Runtime's Executor, but mode is a {type(mode).__name__}. "
            "Pass an IBMBackend, a Session, a Batch or a simulated backend, or leave the amplifier at 'folding'."
        )
    elif options.runtime:
        raise ValueError(
            "The runtime options apply to a real or fake IBM backend, a Session or a Batch, but mode is a "
            f"{type(mode).__name__}. Remove them, or pass Session(backend=...) as the mode."
        )
    elif isinstance(mode, BackendV2):
        device = backend_device(mode)(mode, mode)
    elif isinstance(mode, BaseSamplerV2):
        device = SamplerDevice(mode, **_runtime_links(mode), settings=_settings(mode))
    elif type(mode) is BackendEstimatorV2 and _wants_correction(mode, mode.backend, options):
        # It only samples its backend, and hides the single shots that the correction needs.
        device = backend_device(mode.backend)(mode.backend, mode.backend)
    elif isinstance(mode, BaseEstimatorV2):
        device = _wrap(mode, options, quiet)
    else:
        raise TypeError(
            "mode must be a BackendV2, Session, Batch, BaseSamplerV2 or BaseEstimatorV2, "
            f"got {mode!r}. For Aer, pass AerSimulator(noise_model=...)."
        )
    if isinstance(device, BackendDevice | SamplerDevice):
        wanted = options.readout_mitigation
        device.calibrates = has_readout_error(device.backend, device.simulation) if wanted is None else wanted
    limits = (options.max_shots_per_circuit, most_shots(device.backend) if device.draws_shots else None)
    device.shots_per_circuit = min((limit for limit in limits if limit), default=None)
    if kernel and not device.gives_bits:
        raise ValueError(
            f"The kernel surrogate needs single shots, which a {type(device.runner).__name__} does not give. "
            "Pass its backend or session, or a sampler, as the mode."
        )
    if options.executor is not None and not device.reseedable:
        raise ValueError(
            f"An executor spreads the jobs of a local simulator, but mode is a {type(mode).__name__}. "
            "Remove the executor option, or pass an Aer or fake backend."
        )
    return device


@singledispatch
def backend_device(backend: BackendV2) -> type[BackendDevice]:
    """Return the device class for a backend. A backend class that needs its own registers it here."""
    if not runs_on_aer(backend):
        return BackendDevice
    from .aer_backend import AerBackendDevice

    return AerBackendDevice


@singledispatch
def estimator_device(estimator: BaseEstimatorV2) -> type[EstimatorDevice]:
    """Return the device class for an estimator other than Runtime's. An estimator class may register its own."""
    return AerEstimatorDevice if is_aer_estimator(estimator) else EstimatorDevice


def _wants_correction(estimator: BaseEstimatorV2, backend: Any, options: SurrogateOptions) -> bool:
    """Return whether the readout of an estimator that does not mitigate it should be corrected.

    With one noise factor the estimator's own values are wanted.
    """
    if options.readout_mitigation is not None:
        return options.readout_mitigation
    return len(options.noise_factors) > 1 and has_readout_error(backend, Simulation.of(estimator, backend))


def _wrap(estimator: BaseEstimatorV2, options: SurrogateOptions, quiet: bool) -> Device:
    if options.readout_mitigation:
        raise ValueError(
            f"readout_mitigation=True needs single shots, but a {type(estimator).__name__} is run as it is. "
            "Turn mitigation on in that estimator, or pass its backend as the mode."
        )
    if options.twirling:
        raise ValueError(
            f"twirling=True needs single shots, but a {type(estimator).__name__} is run as it is. "
            "Turn twirling on in that estimator, or pass its backend as the mode."
        )
    device: Device
    if is_runtime_primitive(estimator):
        from .runtime import ClientSideDevice
        from .server_side import ServerSideDevice

        wrapper = ServerSideDevice if is_server_side(estimator) else ClientSideDevice
        device = wrapped = wrapper(estimator, **_runtime_links(estimator))
        extrapolates = wrapped.extrapolates
    else:
        device = estimator_device(estimator)(estimator, backend_behind(estimator), settings=_settings(estimator))
        own = getattr(estimator, "options", None)
        extrapolates = (
            getattr(own, "resilience_level", None) == 2
            or getattr(getattr(own, "resilience", None), "zne_mitigation", None) is True
            or is_own_estimator(estimator)
        )
    if is_backend_primitive(estimator) or (is_server_side(estimator) and device.in_local_mode):
        device.keeps_readout_error = _wants_correction(estimator, device.backend, options)
    if extrapolates and len(options.noise_factors) > 1 and not quiet:
        warn(
            "The wrapped estimator already does ZNE, so values would be extrapolated twice at a multiple of "
            "the cost. Pass noise_factors=(1,) to use its ZNE alone, or turn that off (resilience_level=1)."
        )
    return device


def _runtime_links(primitive: Any) -> dict[str, Any]:
    """Return a primitive's backend and, if it is Runtime's, its session and the service that keeps its jobs."""
    links = {"backend": backend_behind(primitive)}
    if is_runtime_primitive(primitive):
        owner = primitive.mode or links["backend"]
        service = getattr(owner, "service", None)
        links.update(session=primitive.mode, service=service if hasattr(service, "job") else None)
    return links


def _settings(primitive: Any) -> dict[str, Any]:
    """Return what tells primitives apart: the class, and Runtime's options or float attributes such as error rates."""
    numbers = {name: value for name, value in vars(primitive).items() if isinstance(value, float)}
    if (given := given_options(primitive)) is not None:
        numbers = (
            {name: given[name] for name in DATA_OPTIONS}
            if is_server_side(primitive)
            else hashed_options(primitive.options)
        )
    return {"class": type(primitive).__qualname__, **dict(sorted(numbers.items()))}
