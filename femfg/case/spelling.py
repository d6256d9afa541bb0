"""Points and boxes, as messages write them."""

from femfg.arrays import Array


def spell_count(number: float, beside: float = 0.0) -> str:
    """To three digits, or as 1,000. What is round-off `beside` a larger count is 0."""
    if abs(number) >= 99.95:
        return f"{number:,.0f}"
    return "0" if abs(number) < 1e-4 * abs(beside) else f"{number:.3g}"


def spell(point: Array) -> str:
    """Six digits, and more where a coordinate is as large as those of UTM."""
    return "(" + ", ".join(map(_figure, point)) + ")"


def spell_box(lower: Array, upper: Array) -> str:
    return " × ".join(f"[{_figure(a)}, {_figure(b)}]" for a, b in zip(lower, upper, strict=True))


def _figure(coordinate: float) -> str:
    return f"{coordinate:.10g}" if 1e4 < abs(coordinate) < 1e8 else f"{coordinate:g}"
