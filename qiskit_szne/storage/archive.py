"""The file of a saved model: a ZIP of one JSON document and the arrays it refers to. Nothing is pickled."""

from __future__ import annotations

import io
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from . import model_schema
from .model_schema import Record

FORMAT = "qiskit-szne model"
FORMAT_VERSION = model_schema.VERSION
MAX_BYTES = 1 << 30
"""A file holds this many bytes at most. It is read into memory whole, so a bad or foreign one must not claim more."""
_MAX_DOCUMENT_BYTES = 64 << 20
"""The JSON document holds at most this many bytes, because it takes about ten times its size once it is parsed."""
_DOCUMENT, _ARRAYS = "model.json", "arrays.bin"

T = TypeVar("T")


def pack(content: Any, to_record: Callable[[Any], Record]) -> bytes:
    """Return the bytes of a file with ``content``. Any dataclass in it is written as ``to_record`` gives it."""
    blob = bytearray()

    def encode(value: Any) -> Any:
        if is_dataclass(value):
            record = to_record(value).checked()
            return {"type": record.kind, "fields": {name: encode(item) for name, item in record.fields.items()}}
        if isinstance(value, np.ndarray):
            start = len(blob)
            blob.extend(value.tobytes())
            return {"array": [value.dtype.str, value.shape, start]}
        if isinstance(value, tuple):
            return {"tuple": [encode(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
        if isinstance(value, list):
            return [encode(item) for item in value]
        if isinstance(value, int) and value.bit_length() > 53:
            return {"hex": hex(value)}
        return value.item() if isinstance(value, np.generic) else value

    document = json.dumps({"format": FORMAT, "version": FORMAT_VERSION, "content": encode(content)}).encode()
    if len(document) > _MAX_DOCUMENT_BYTES or len(document) + len(blob) > MAX_BYTES:
        raise ValueError(
            f"A saved model may hold {MAX_BYTES:,} bytes, {_MAX_DOCUMENT_BYTES:,} of them JSON; this one has "
            f"{len(blob):,} and {len(document):,}. Spread the circuits over several estimators."
        )
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, document)
        archive.writestr(_ARRAYS, blob)
    return file.getvalue()


def write(path: str | os.PathLike[str], data: bytes) -> None:
    """Write the file whole or not at all."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to '{path}': its folder does not exist. Create it first.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def read(source: str | os.PathLike[str] | bytes, from_record: Callable[[Record], Any], build: Callable[[Any], T]) -> T:
    """Return ``build(content)`` for a file from :func:`pack`, or its bytes. Raise ``ValueError`` for any other."""
    path = "a copy" if isinstance(source, bytes) else source
    try:
        with io.BytesIO(source) if isinstance(source, bytes) else Path(source).expanduser().open("rb") as file:
            document, blob = _unpack(file)
        content = _decode(document["content"], blob, lambda record: model_schema.migrated(record, document["version"]))
        return build(_revive(content, from_record))
    except _Refused as refusal:
        raise ValueError(f"Cannot load '{path}': {refusal}") from None
    except (
        zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, LookupError, TypeError, ValueError, AttributeError
    ) as error:  # fmt: skip
        raise ValueError(
            f"Cannot load '{path}': the file is truncated or corrupt ({error}). Copy or save it again."
        ) from error


class _Refused(Exception):
    pass


def _unpack(file: BinaryIO) -> tuple[dict[str, Any], bytes]:
    foreign = _Refused("it is not a qiskit-szne model. Pass a file written by SurrogateEstimator.save.")
    oversized = _Refused(f"it is too large; a saved model holds {MAX_BYTES:,} bytes at most.")
    start = file.read(2)
    if file.seek(0, os.SEEK_END) > MAX_BYTES:
        raise oversized
    if not b"PK".startswith(start):
        raise foreign
    with zipfile.ZipFile(file) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        if sum(sizes.values()) > MAX_BYTES or sizes.get(_DOCUMENT, 0) > _MAX_DOCUMENT_BYTES:
            raise oversized
        if _DOCUMENT not in sizes:
            raise foreign

        def member(name: str) -> bytes:
            with archive.open(name) as stream:  # read by size, as a header may understate what follows
                return stream.read(sizes[name] + 1)

        document = json.loads(member(_DOCUMENT))
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise foreign
        if document["version"] > FORMAT_VERSION:
            raise _Refused(
                f"it has the newer format version {document['version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade qiskit-szne."
            )
        return document, member(_ARRAYS)


def _decode(value: Any, blob: bytes, migrate: Callable[[Record], Record]) -> Any:
    match value:
        case list():
            return [_decode(item, blob, migrate) for item in value]
        case {"type": name, "fields": state}:
            return migrate(Record(name, {key: _decode(item, blob, migrate) for key, item in state.items()}))
        case {"array": [dtype, shape, start]}:
            return np.frombuffer(blob, dtype, math.prod(shape), start).reshape(shape)
        case {"tuple": items}:
            return tuple(_decode(items, blob, migrate))
        case {"dict": pairs}:
            return dict(_decode(pairs, blob, migrate))
        case {"hex": digits}:
            return int(digits, 16)
    return value


def _revive(value: Any, from_record: Callable[[Record], Any]) -> Any:
    """Return ``value`` with every record made an object, inner ones first. Tuples hold plain data only."""
    match value:
        case Record(kind, fields):
            return from_record(Record(kind, _revive(fields, from_record)).checked())
        case list():
            return [_revive(item, from_record) for item in value]
        case dict():
            return {key: _revive(item, from_record) for key, item in value.items()}
    return value
