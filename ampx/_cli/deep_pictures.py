"""Pictures with several channels of 16 bits, for which Pillow has no mode."""

import struct
import sys
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ampx._base.records import Array

SHORT, LONG, BYTES = 3, 4, 7  # the types of TIFF's fields


def raw_mode(tile: Any) -> str:
    """Pillow's name for how the samples lie in the file."""
    return str(tile.args if isinstance(tile.args, str) else tile.args[0])


def read(opened: Callable[[], Any]) -> Array:
    """Pillow keeps each sample's high byte. Told the other byte order, it keeps the low one."""
    from PIL import ImageOps

    def decoded(mode: str) -> Array:
        image = opened()
        image.tile = [
            tile._replace(args=mode if isinstance(tile.args, str) else (mode, *tile.args[1:]))
            for tile in image.tile
        ]
        return np.asarray(ImageOps.exif_transpose(image)).astype(np.uint16)

    mode = raw_mode(opened().tile[0])
    if mode == "LA;16B":  # its four bytes a pixel fit into one reading
        both = decoded("RGBA")
        return both[..., ::2] << 8 | both[..., 1::2]
    is_little = mode[-1] == "L" or (mode[-1] == "N" and sys.byteorder == "little")
    values = decoded(mode) << 8 | decoded(mode[:-1] + ("B" if is_little else "L"))
    return values[..., :3] if mode.startswith("RGBX") else values


def png(values: Array, profile: bytes | None) -> bytes:
    """The file for (height, width, channels): grey and alpha, RGB, or RGBA."""
    height, width, channels = values.shape
    header = struct.pack(">2I5B", width, height, 16, {2: 4, 3: 2, 4: 6}[channels], 0, 0, 0)
    rows = np.ascontiguousarray(values, ">u2").view(np.uint8).reshape(height, -1)
    chunks = [b"IHDR" + header]
    if profile:
        chunks.append(b"iCCP" + b"profile\0\0" + zlib.compress(profile))
    # Each row starts with the number of its filter: 0, for none.
    chunks += [b"IDAT" + zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes()), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )


def tiff(values: Array, profile: bytes | None) -> bytes:
    """The same as an uncompressed TIFF, with one strip. Grey and alpha become RGBA."""
    if values.shape[2] == 2:
        values, profile = values[..., [0, 0, 0, 1]], None
    (height, width, channels), pixels = values.shape, values.astype("<u2").tobytes()
    depths, profile, start = struct.pack("<4H", *[16] * 4), profile or b"", 8
    padding = b"\0" * (len(profile) % 2)
    body = pixels + depths + profile + padding
    fields = [  # tag, type, count, and the value or where it lies
        (256, LONG, 1, width),
        (257, LONG, 1, height),
        (258, SHORT, channels, start + len(pixels)),  # the bits of each sample
        (259, SHORT, 1, 1),  # no compression
        (262, SHORT, 1, 2),  # RGB
        (273, LONG, 1, start),  # the strip
        (277, SHORT, 1, channels),
        (278, LONG, 1, height),  # the strip's rows
        (279, LONG, 1, len(pixels)),  # and its bytes
    ]
    if channels == 4:
        fields.append((338, SHORT, 1, 2))  # the last sample is alpha
    if profile:
        fields.append((34675, BYTES, len(profile), start + len(pixels) + len(depths)))
    table = struct.pack("<H", len(fields)) + b"".join(struct.pack("<2H2I", *f) for f in fields)
    return b"II*\0" + struct.pack("<I", start + len(body)) + body + table + bytes(4)
