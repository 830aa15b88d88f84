"""The frame of a stored sketch: magic, version, length, settings, metadata and checksum. See docs/format.md."""

import functools
import json
import struct
import zlib

from gk_beam.sketches.metadata import NO_METADATA, Metadata
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.stored import wire

MAGIC = b"GKSKETCH"
VERSION = 2  # the newest; a sketch without metadata or codes is written as version 1, which every release opens
GEOGRAPHIC, NORMALIZED = 1, 2
_FRAME = struct.Struct("<8sHQ")
_SETTINGS = struct.Struct("<dddQQBII")
_LENGTH = _CHECKSUM = struct.Struct("<I")


def write_frame(settings: Settings, metadata: Metadata, writer: wire.WireWriter, *, has_codes: bool = False) -> bytes:
    """Returns the stored sketch: the writer's fields inside a frame."""
    version = 1 if metadata == NO_METADATA and not has_codes else VERSION
    parts = [_pack_settings(settings), pack_metadata(metadata) if version > 1 else b"", *writer.parts]
    parts.insert(0, _FRAME.pack(MAGIC, version, _FRAME.size + sum(map(len, parts)) + _CHECKSUM.size))
    checksum = functools.reduce(lambda running, part: zlib.crc32(part, running), parts, 0)
    return b"".join([*parts, _CHECKSUM.pack(checksum)])


def read_frame(data: bytes) -> tuple[Settings, Metadata, wire.WireReader]:
    """Validates the frame, and returns the settings, the metadata and a reader of the fields that follow them."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise ValueError(f"a stored sketch is bytes, not {type(data).__name__}")
    view = memoryview(data).cast("B")
    if view[: len(MAGIC)] != MAGIC[: len(view)]:
        raise ValueError("these bytes are not a gk_beam sketch")
    wire.require(len(view) >= _FRAME.size + _SETTINGS.size + _CHECKSUM.size, f"it is truncated, at {len(view)} bytes")
    _, version, length = _FRAME.unpack_from(view)
    if version > VERSION:
        raise ValueError(
            f"the sketch has format version {version}, newer than the {VERSION} read here: upgrade gk_beam"
        )
    wire.require(version >= 1, "there is no format version 0")
    if len(view) != length:
        wire.require(len(view) > length, f"it is truncated, at {len(view)} of {length} bytes")
        wire.require(False, f"it has {len(view)} bytes, not the {length} that it states")
    body = view[: -_CHECKSUM.size]
    wire.require(zlib.crc32(body) == _CHECKSUM.unpack_from(view, len(body))[0], "its checksum does not match")
    *_, moments, units = _SETTINGS.unpack_from(view, _FRAME.size)
    reader = wire.WireReader(body[_FRAME.size :])
    settings = _unpack_settings(bytes(reader.take(_SETTINGS.size + 4 * moments + 8 * units)))
    metadata = NO_METADATA if version == 1 else _unpack_metadata(bytes(reader.take(*reader.unpack("I"))))
    return settings, metadata, reader


def sigma_of(data: bytes) -> float:
    """Returns the sigma of a sketch that is known to be intact, many times quicker than `read_frame`."""
    sigma: float = _SETTINGS.unpack_from(data, _FRAME.size)[0]
    return sigma


@functools.lru_cache(maxsize=64)
def _pack_settings(settings: Settings) -> bytes:
    """Returns the settings as bytes. It is cached because a per-key job stores the same settings for each key."""
    moments, scale = settings.moments, settings.scale or ()
    flags = GEOGRAPHIC * settings.geo + NORMALIZED * settings.normalize
    sizing = settings.sigma, settings.epsilon, settings.delta, settings.max_bytes, settings.seed
    lists = struct.pack(f"<{len(moments)}I{len(scale)}d", *moments, *scale)
    return _SETTINGS.pack(*sizing, flags, len(moments), len(scale)) + lists


@functools.lru_cache(maxsize=64)
def _unpack_settings(data: bytes) -> Settings:
    """Returns the settings that these bytes hold. It is cached for the same reason as `_pack_settings`."""
    sigma, epsilon, delta, max_bytes, seed, flags, moments, units = _SETTINGS.unpack_from(data)
    lists = struct.unpack_from(f"<{moments}I{units}d", data, _SETTINGS.size)
    wire.require(flags <= GEOGRAPHIC + NORMALIZED, "unknown kind of coordinates")
    coordinates = bool(flags & GEOGRAPHIC), bool(flags & NORMALIZED), lists[moments:] or None
    try:
        return Settings(sigma, epsilon, delta, max_bytes, seed, lists[:moments], *coordinates)
    except ValueError as error:
        raise ValueError(f"the stored sketch is damaged: {error}") from None


@functools.lru_cache(maxsize=64)
def pack_metadata(metadata: Metadata) -> bytes:
    """Returns the known fields as a JSON object after its length."""
    fields = {name: value for name, value in metadata._asdict().items() if value}
    text = json.dumps(fields, separators=(",", ":")).encode()
    return _LENGTH.pack(len(text)) + text


@functools.lru_cache(maxsize=64)
def _unpack_metadata(text: bytes) -> Metadata:
    """Returns the metadata. An unknown field is an error, since it may forbid a merge that would otherwise be made."""
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        fields = None
    wire.require(isinstance(fields, dict), "its metadata cannot be read")
    for name, value in fields.items():
        if name not in Metadata._fields:
            raise ValueError(f"the sketch has the field {name!r}, which is newer than those read here: upgrade gk_beam")
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            fields[name] = tuple(value)
        wire.require(type(fields[name]) is type(getattr(NO_METADATA, name)), f"its field {name!r} has the wrong type")
    return Metadata(**fields)
