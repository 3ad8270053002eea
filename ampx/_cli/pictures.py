"""PNG, JPEG and TIFF files as upright arrays of their own depth, and back."""

import contextlib
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ampx._base.records import Array
from ampx._cli import deep_pictures, store

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
MOST_PIXELS = 80_000_000
JPEG_QUALITY = 95
BITS_PER_SAMPLE, PLANAR_CONFIGURATION = 258, 284  # tags of TIFF


class Picture(NamedTuple):
    values: Array  # (height, width, 1 or 3): uint8 or uint16; from a TIFF also int32 or float32
    alpha: Array = None  # (height, width) of the same dtype, or None
    profile: bytes | None = None  # of its colours

    @property
    def white(self) -> float:
        if self.values.dtype.kind == "u":
            return float(np.iinfo(self.values.dtype).max)
        return float(np.abs(self.values[np.isfinite(self.values)]).max(initial=0)) or 1.0

    def grey(self) -> Array:
        """(height, width), from 0 to 1, as it would look in front of black."""
        grey = self.values.mean(axis=2) / self.white
        return grey if self.alpha is None else grey * (self.alpha / self.white)

    def showing(self, image: Array) -> "Picture":
        """With other values, rounded to its depth."""
        dtype = self.values.dtype
        if dtype.kind != "f":
            image = np.rint(image).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        return self._replace(values=image.astype(dtype))


def is_picture(path: Path) -> bool:
    """By its first bytes."""
    with path.open("rb") as file:
        return file.read(4).startswith((b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*"))


def read(path: Path) -> Picture:
    """Errors name the file."""
    from PIL import Image, UnidentifiedImageError

    too_large = f"it is too large: the limit is {MOST_PIXELS // 10**6} million pixels"
    with path.open("rb") as file, warnings.catch_warnings(), _without_stderr():
        warnings.simplefilter("ignore")  # Pillow's, about sizes and about damaged metadata

        def opened() -> Any:
            file.seek(0)
            return Image.open(file, formats=("PNG", "JPEG", "TIFF"))

        try:
            if (image := opened()).width * image.height > MOST_PIXELS:
                raise _Refused(too_large)
            image.verify()  # a PNG's checksums, which loading ignores
            return _decoded(opened)
        except _Refused as error:
            reason = str(error)
        except Image.DecompressionBombError:
            reason = too_large
        except UnidentifiedImageError:
            reason = "it is not a PNG, JPEG or TIFF file"
            if is_picture(path):
                reason = "it is damaged, or of a kind that Pillow does not read"
        except MemoryError:
            reason = "it does not fit in memory"
        except Exception as error:  # Each decoder has exceptions of its own for a damaged file.
            reason = f"it is damaged or cut short ({error})"
    raise ValueError(f"{path}: {reason}")


def check_holds(path: Path, picture: Picture) -> None:
    """Fail now, and not after the work, if the format of `path` would lose something."""
    kind, dtype = FORMATS[path.suffix.lower()], picture.values.dtype
    if dtype.kind != "u" and kind != "TIFF":
        raise ValueError(f"{path}: {kind} cannot hold {dtype} values: write .tif")
    if kind == "JPEG" and (dtype != np.uint8 or picture.alpha is not None):
        lost = "transparency" if dtype == np.uint8 else "16 bits"
        raise ValueError(f"{path}: JPEG cannot hold {lost}: write .png or .tif")


def write(path: Path, picture: Picture) -> None:
    from PIL import Image

    check_holds(path, picture)
    kind, (values, alpha, profile) = FORMATS[path.suffix.lower()], picture
    values = values if alpha is None else np.dstack([values, alpha])
    if values.dtype == np.uint16 and values.shape[2] > 1:
        content = (deep_pictures.png if kind == "PNG" else deep_pictures.tiff)(values, profile)
    else:
        settings = {"quality": JPEG_QUALITY, "subsampling": 0} if kind == "JPEG" else {}
        image = Image.fromarray(values[..., 0] if values.shape[2] == 1 else values)
        image.save(buffer := io.BytesIO(), kind, icc_profile=profile, **settings)
        content = buffer.getvalue()
    with store.replacing(path) as file:
        file.write(content)


class _Refused(Exception):
    """A sound file that cannot be used."""


def _decoded(opened: Any) -> Picture:
    from PIL import ImageOps

    image = opened()
    if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:  # MPO: a camera's previews
        raise _Refused(f"it holds {image.n_frames} pictures: save each in a file of its own")
    profile, key = image.info.get("icc_profile"), image.info.get("transparency")
    if _has_deep_colours(image):
        values = deep_pictures.read(opened)
    elif image.mode.startswith(("I", "F")):
        values = np.asarray(ImageOps.exif_transpose(image))[..., None]
        values = values.astype(values.dtype.newbyteorder("="))
    else:
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        profile = None if image.mode in ("CMYK", "LAB") else profile
        image = ImageOps.exif_transpose(image).convert(mode + "A" * image.has_transparency_data)
        values, key = np.atleast_3d(np.asarray(image)), None
    if values.shape[2] in (2, 4):
        return Picture(values[..., :-1], values[..., -1], profile)
    # In a PNG, one colour may stand for transparent.
    alpha = None if key is None else np.any(values != key, axis=2) * np.uint16(65535)
    return Picture(values, alpha, profile)


def _has_deep_colours(image: Any) -> bool:
    """Whether Pillow would cut it to 8 bits, as it does with more than one channel of 16."""
    if len(image.getbands()) == 1:
        return False
    plain = re.fullmatch(r"(LA|RGB[AX]?);16[BLN]", deep_pictures.raw_mode(image.tile[0]))
    if image.format != "TIFF" or max(image.tag_v2.get(BITS_PER_SAMPLE, (1,))) <= 8:
        return bool(plain)
    if not plain or image.tag_v2.get(PLANAR_CONFIGURATION, 1) != 1:
        raise _Refused("its 16-bit channels are not interleaved RGB or RGBA: save it as such")
    return True


@contextlib.contextmanager
def _without_stderr() -> Iterator[None]:
    """libtiff prints its own complaints about a damaged file, before Pillow raises an error."""
    sys.stderr.flush()
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
