"""Fill an HTML template. Every value is escaped and every picture is embedded."""

import base64
import io
import math
import re
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from fodbids import __version__
from fodbids.io.derivatives import write_text
from fodbids.kernels import cache_folder
from fodbids.notices import Notice
from fodbids.reports import charts, colours

_MOST_PNG_PIXELS = 60_000


def write_page(path: Path, template: str, notices: Iterable[Notice], **values: Any) -> Path:
    """Render one of the templates beside this module to `path`."""
    folder = cache_folder()
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fodbids.reports"),
        bytecode_cache=jinja2.FileSystemBytecodeCache(str(folder)) if folder else None,
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"picture": _picture, "shown": shown, "words": words}
    environment.globals |= {
        "gradients": {False: _gradient(colours.HEAT), True: _gradient(colours.SIGNED)},
        "chart_size": (charts.WIDTH, charts.HEIGHT),
    }
    values["notices"] = sorted(notices, key=lambda notice: not notice.grave)
    text = environment.get_template(template).render(
        version=__version__, date=date.today(), **values
    )
    write_text(path, text)
    return path


def data_uri(content: bytes, kind: str) -> str:
    """An image's bytes as the `src` of an HTML element."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def shown(value: Any) -> str:
    """A JSON value as a reader wants it in a table."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    if isinstance(value, dict):
        return ", ".join(f"{words(key).lower()}: {shown(part)}" for key, part in value.items())
    if isinstance(value, list | tuple):
        nested = any(isinstance(part, dict | list) for part in value)
        return ("; " if nested else ", ").join(map(shown, value)) or "none"
    return str(value)


def words(key: str) -> str:
    """`MaskVoxels` as `Mask voxels`. Acronyms stay as they are."""
    return re.sub(r"(?<=[A-Za-z0-9])[A-Z](?=[a-z])", lambda match: " " + match[0].lower(), key)


def _gradient(stops: Iterable[tuple[int, ...]]) -> str:
    return ", ".join(f"rgb{colour}" for colour in stops)


def _picture(rgb: np.ndarray, lossless: bool = False) -> str:
    """Small pictures of voxels are lossless; large renderings are compressed."""
    image = Image.fromarray((255 * np.nan_to_num(rgb).clip(0, 1) + 0.5).astype(np.uint8))
    kind = "png" if lossless or image.width * image.height <= _MOST_PNG_PIXELS else "jpeg"
    stream = io.BytesIO()
    image.save(stream, kind, quality=88, subsampling=0, compress_level=3)
    return data_uri(stream.getvalue(), kind)
