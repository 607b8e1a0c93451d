"""Read an image as brightness, from 0 for black to 1 for white."""

import os
from typing import TYPE_CHECKING

import numpy as np

from fnlsolve.errors import ProblemError

if TYPE_CHECKING:
    from PIL import Image

# The numbers of the TIFF tags that say how a pixel is stored.
BITS_PER_SAMPLE, SAMPLE_FORMAT = 258, 339
# The values of the tag SAMPLE_FORMAT for integers.
UNSIGNED, SIGNED = 1, 2


def read_brightness(path: str | os.PathLike[str]) -> np.ndarray:
    """Return an image's brightness by (row, column), with the top row first.

    Transparent parts are white, unless all the rest is white: then they are black.

    Raises:
        ProblemError: The file cannot be read as an image.
    """
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as file:
            tags = dict(getattr(file, "tag_v2", {}))
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I") or image.mode == "F":
                return _deep_brightness(image, tags)
            brightness, alpha = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")), -1, 0)
            on_white = 1 - (1 - brightness / 255) * (alpha / 255)
            # A white drawing on a transparent ground is all in its alpha.
            return alpha / 255 if on_white.min() > 0.99 and np.ptp(alpha) else on_white
    except Image.DecompressionBombError:
        raise ProblemError(
            f"The image {path} has more than the {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels "
            "that can be read. Scale it down."
        ) from None
    except (OSError, ValueError) as error:
        raise ProblemError(f"Cannot read the image {path}: {error}") from None


def _deep_brightness(image: "Image.Image", tags: dict[int, tuple[int, ...]]) -> np.ndarray:
    """The brightness of a greyscale image with more than 8 bits a pixel.

    A 16-bit pixel is white at 65535. Wider pixels have no fixed white, so theirs is the least of
    the usual values that no pixel exceeds.
    """
    pixels = np.asarray(image)
    bits = tags.get(BITS_PER_SAMPLE, (16,))[0]
    is_signed = tags.get(SAMPLE_FORMAT, (UNSIGNED,))[0] == SIGNED
    if pixels.dtype.kind == "i" and not is_signed:
        pixels = pixels.view(np.uint32)  # Pillow reads unsigned 32-bit pixels as signed.
    if image.mode != "F" and bits <= 16:
        value_bits = bits - 1 if is_signed else bits
        whites = [2**value_bits - 1]
    else:
        whites = [1, 255, 65535, 2**31 - 1, 2**32 - 1]
    # Resampling makes a float image overshoot its range a little.
    fitting = [white for white in whites if np.nanmax(pixels) <= 1.1 * white]
    if not fitting:
        raise ValueError("its values exceed every usual white. Pass its array to Grid instead.")
    brightness = pixels / fitting[0]
    if "transparency" in image.info:
        brightness[pixels == image.info["transparency"]] = 1
    return brightness
