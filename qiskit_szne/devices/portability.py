"""The check of whether a mode may be written into a pickle."""

from __future__ import annotations

import io
import pickle
import re
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

from .backends import is_simulator
from .base import Device

_SECRET = re.compile("token|secret|passw|credential|api_?key|access_?key|private_?key|authoriz", re.IGNORECASE)


class _Search(pickle.Pickler):
    """A pickler that visits everything a pickle would hold, and stops at anything named like a credential."""

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, type | FunctionType | BuiltinFunctionType | ModuleType):
            return "code"
        for name, item in value.items() if isinstance(value, dict) else ():
            if isinstance(name, str) and item is not None and _SECRET.search(name):
                raise pickle.PicklingError(name)
        return None


def is_local(device: Device) -> bool:
    """Return whether the device lives in this process alone: no session, account, hardware or apparent secret."""
    if device.session is not None or device.service is not None:
        return False
    if device.backend is not None and not is_simulator(device.backend):
        return False
    try:
        _Search(io.BytesIO()).dump(device.runner)
    except Exception:  # a secret, or what cannot be copied at all, such as an open connection
        return False
    return True
