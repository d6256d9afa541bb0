"""A field over time as HTML: a stack of frames, of which a slider shows one."""

import base64
import io
from html import escape
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from PIL import Image

from femfg.arrays import Array
from femfg.case.spelling import spell_count
from femfg.plots.animation import film_colors
from femfg.plots.populations import blend, frames_of, full_density
from femfg.plots.style import BLUE, COLORS, colored_doors
from femfg.plots.views import Views

#: A frame has this many colours, and a transparent one for holes.
_SHADES = 127
#: The width of a drawing in its own units.
_WIDTH = 1000


def sliders(views: Views) -> dict[str, str]:
    return {name: _slider(views, name) for name in views.films}


def _slider(views: Views, name: str) -> str:
    domain, film, (palette, clipped) = views.domain, views.films[name], film_colors(views, name)
    low, high = palette["norm"].vmin, palette["norm"].vmax
    low = 0.0 if abs(low) < 1e-6 * high else low  # An empty room has round-off for a density.
    ranges = [
        f"{axis} from {start:.7g} to {start + side:.7g}"
        for axis, start, side in zip("xy", domain.lower, domain.size, strict=False)
    ]
    if domain.dimension == 1:
        height, overlay, key = 0.45 * _WIDTH, "", ""
        frames = [_curve(values, low, high, height) for values in film.frames]
        ranges.append(f"{name} from {low * (not views.populations):.3g} to {high:.3g}")
    else:
        height = _WIDTH * float(np.clip(domain.size[1] / domain.size[0], 0.1, 5))
        frames = [_map(values, palette, height) for values in film.frames]
        overlay = _outline(views, height)
        shades = palette["norm"](np.linspace(low, high, 24))
        stops = ",".join(map(to_hex, colormaps[palette["cmap"]](shades)))
        key = (
            f'<div class="key"><span>{low:.3g}</span>'
            f'<i style="background:linear-gradient(90deg,{stops})"></i>'
            f"<span>{'≥ ' * clipped}{high:.3g}</span></div>"
        )
    if name == "density" and views.populations:
        each = [frames_of(views, index) for index in range(len(film.times))]
        frames, key = _together(views, each, high, height)
    labels = _labels(views, name)
    groups = "".join(
        f'<g data-label="{label}"{' class="shown"' * (number == 0)}>{frame}</g>'
        for number, (label, frame) in enumerate(zip(labels, frames, strict=True))
    )
    controls = (
        '<div class="controls"><button type="button">Play</button>'
        f'<input type="range" min="0" max="{len(frames) - 1}" value="0" aria-label="Time">'
        f"<output>{labels[0]}</output></div>"
    )
    caption = escape(f"The {name}: {', '.join(ranges)}{views.caption}.")
    return (
        f'<figure class="film"><svg viewBox="0 0 {_WIDTH} {height:.0f}" role="img" '
        f'aria-label="The {name}" style="max-width:{min(40, 26 * _WIDTH / height):.0f}rem">'
        f"{groups}{overlay}</svg>{key}{controls * (len(frames) > 1)}"
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _together(
    views: Views, each: list[list[Array]], high: float, height: float
) -> tuple[list[str], str]:
    """The frames with every population in its colour, and their key."""
    names = " ".join(
        f'<span><b style="color:{color}">■</b> {escape(name)}</span>'
        for name, color in zip(views.populations, COLORS, strict=False)
    )
    if views.domain.dimension == 1:
        frames = [
            "".join(
                _curve(own, 0, high, height, c) for own, c in zip(densities, COLORS, strict=False)
            )
            for densities in each
        ]
        return frames, f"<p>{names}</p>"
    full = full_density(views)
    # Few shades keep the page small.
    shaded = (255 * (blend(densities, full)[::-1] * 31).round() / 31 for densities in each)
    frames = [_image(Image.fromarray(pixels.astype(np.uint8)), height) for pixels in shaded]
    return frames, f"<p>{names}; full colour at a density of {full:.2g}</p>"


def _labels(views: Views, name: str) -> list[str]:
    times, population = views.films[name].times, views.summary.get("population")
    if name != "density" or not views.doors or not population:
        return [f"t = {spell_count(time)}" for time in times]
    inside = np.interp(times, views.times, np.array(population, float))
    counts = (spell_count(count, inside.max()) for count in inside)
    return [f"t = {spell_count(t)}, {count} inside" for t, count in zip(times, counts, strict=True)]


def _curve(values: Array, low: float, high: float, height: float, color: str = BLUE) -> str:
    x = _WIDTH * (np.arange(len(values)) + 0.5) / len(values)
    y = height * (0.97 - 0.94 * np.nan_to_num((values - low) / ((high - low) or 1)))
    points = " ".join(f"{a:.0f},{b:.1f}" for a, b in zip(x[::2], y[::2], strict=True))
    return f'<polyline points="{points}" stroke="{color}" stroke-width="2"/>'


def _map(values: Array, palette: dict[str, Any], height: float) -> str:
    shades = np.ma.masked_invalid(palette["norm"](values.T[::-1])).clip(0, 1) * (_SHADES - 1)
    picture = Image.fromarray(shades.round().filled(_SHADES).astype(np.uint8))
    colors = colormaps[palette["cmap"]](np.linspace(0, 1, _SHADES + 1), bytes=True)
    picture.putpalette(colors[:, :3].tobytes())
    return _image(picture, height, transparency=_SHADES)


def _image(picture: Image.Image, height: float, **options: Any) -> str:
    picture.save(buffer := io.BytesIO(), "PNG", compress_level=4, **options)
    return (
        f'<image width="{_WIDTH}" height="{height:.0f}" preserveAspectRatio="none" '
        f'href="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"/>'
    )


def _outline(views: Views, height: float) -> str:
    domain = views.domain
    if domain.dimension != 2:
        return ""

    def path(segments: Array, color: str, width: int) -> str:
        ends = (segments - domain.lower) / domain.size * [_WIDTH, -height] + [0, height]
        moves = "".join("M{:.0f} {:.0f}L{:.0f} {:.0f}".format(*pair.ravel()) for pair in ends)
        return f'<path d="{moves}" stroke="{color}" stroke-width="{width}"/>'

    doors = (path(door.facets, color, 6) for door, color in colored_doors(views))
    return path(views.walls, "#555", 2) + "".join(doors)
