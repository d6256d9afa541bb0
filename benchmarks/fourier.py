"""A small spectral solver for games on the unit torus, which shares nothing with femfg.

    −∂u/∂t − ε Δu + H(x, ∇u) = b + F(x, m, ms),    u(T) = G(x, m₀, m(T)),
     ∂m/∂t − ε Δm − div(m H_p(x, ∇u)) = 0,         m(0) = m₀,        ms = (1 − ℓ²Δ)⁻¹ m.

Fourier collocation in space. In time, the fourth-order exponential Runge–Kutta method of Cox
and Matthews, on steps graded towards the layers at both ends, with Richardson extrapolation.
Anderson mixing couples the two equations. All data are assumed smooth and periodic.

`python -m benchmarks.fourier NAME DIR` writes the samples of a reference case.
"""

import argparse
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin
from numpy.typing import NDArray
from scipy.interpolate import BSpline, make_interp_spline

type Array = NDArray[Any]
#: Takes x and p of shape (dimension, points), and m, ms and m₀ of shape (points,).
type Formula = Callable[..., Array | float]


@dataclass(frozen=True)
class Solution:
    """Fields at `points`, the grid i/N with its last coordinate varying fastest."""

    #: Of shape (points, dimension).
    points: Array
    shape: tuple[int, ...]
    obstacle: Array
    #: ∂u/∂t at T, from the equation itself.
    terminal_rate: Array
    #: Largest Richardson correction, relative to its field. It says nothing of the error in space.
    time_error: float
    #: u and m at any time in [0, T]; NaN outside.
    value: Callable[[float], Array]
    density: Callable[[float], Array]

    def at(self, field: Array, points: Array, axis: int | None = None) -> Array:
        """The trigonometric interpolant of a field at any points, or its slope along an axis."""
        k = [2j * pi * np.fft.fftfreq(size, 1 / size) for size in self.shape]
        result = np.fft.fftn(field.reshape(self.shape))[None] / field.size
        for a, waves in enumerate(k):
            factor = exp(np.outer(points[:, a], waves)) * (waves if a == axis else 1)
            result = np.einsum("pk,pk...->p...", factor, result)
        return result.real


class _Torus:
    """Transforms between flat arrays of grid values and of Fourier modes, over the last axis."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.half = shape, (*shape[:-1], shape[-1] // 2 + 1)
        counts = np.array(shape)[:, None]
        self.x = np.indices(shape).reshape(len(shape), -1) / counts
        index = np.indices(self.half).reshape(len(shape), -1)
        k = 2 * pi * np.where(2 * index > counts, index - counts, index)
        self.laplacian = -(k**2).sum(axis=0)
        # The Nyquist mode is a cosine whose derivative vanishes on the grid.
        self.nabla = np.where(2 * index == counts, 0, 1j * k)
        self._axes = tuple(range(-len(shape), 0))

    def modes(self, values: Array) -> Array:
        if len(self.shape) == 1:  # Here the overhead of the general call would dominate.
            return np.fft.rfft(values)
        batch = values.shape[:-1]
        return np.fft.rfftn(values.reshape(batch + self.shape), axes=self._axes).reshape(*batch, -1)

    def values(self, modes: Array) -> Array:
        if len(self.shape) == 1:
            return np.fft.irfft(modes, self.shape[0])
        batch = modes.shape[:-1]
        values = np.fft.irfftn(modes.reshape(batch + self.half), self.shape, self._axes)
        return values.reshape(*batch, -1)


class _Stepper:
    """Integrates y' = λ y + N(y) for diagonal λ ≤ 0, over steps symmetric in time.

    By that symmetry, the same weights serve the backward equation.
    """

    def __init__(self, rates: Array, times: Array) -> None:
        self.times = times
        self.stages = np.sort(np.concatenate([times, (times[1:] + times[:-1]) / 2]))
        h = np.diff(times)[:, None]
        z = h * rates
        (half, _, _), (phi1, phi2, phi3) = _phi(z / 2), _phi(z)
        final = h * (phi1 - 3 * phi2 + 4 * phi3), h * (2 * phi2 - 4 * phi3), h * (4 * phi3 - phi2)
        self._weights = list(zip(exp(z / 2), h / 2 * half, exp(z), *final, strict=True))

    def at_stages(self, field: Array) -> Array:
        """A field at the ends and the midpoints of the steps, from its values at the ends."""
        return _spline(self.times, field)(self.stages)

    def march(self, y: Array, term: Callable[[int, Array], Array]) -> Array:
        """The states at all times, from the first. `term(i, y)` is N(y) at stage i."""
        states = [y]
        for j, (half_decay, half_step, decay, w0, w1, w2) in enumerate(self._weights):
            n0 = term(2 * j, y)
            a = half_decay * y + half_step * n0
            n1 = term(2 * j + 1, a)
            n2 = term(2 * j + 1, half_decay * y + half_step * n1)
            n3 = term(2 * j + 2, half_decay * a + half_step * (2 * n2 - n0))
            y = decay * y + w0 * n0 + w1 * (n1 + n2) + w2 * n3
            states.append(y)
        return np.array(states)


def _phi(z: Array) -> list[Array]:
    """φ₁, φ₂, φ₃, where φₖ(z) = Σ zʲ/(j + k)!: by that series where the closed form cancels."""
    small = np.abs(z) < 0.5
    large, closed, result = np.where(small, 1, z), exp(z), []
    inverse_factorials = 1 / np.cumprod([1.0, *range(1, 18)])
    for k in (1, 2, 3):
        closed = (closed - inverse_factorials[k - 1]) / large
        result.append(np.where(small, np.polyval(inverse_factorials[k:][::-1], z), closed))
    return result


def _spline(times: Array, field: Array) -> BSpline:
    """Quintic in time, so that interpolation is more accurate than the steps."""
    spline = make_interp_spline(times, field, k=5, check_finite=False)
    spline.extrapolate = False
    return spline


def fixed_point(update: Callable[[Array], Array], u: Array, tolerance: float, limit: int) -> Array:
    """Solve u = update(u) by damped Anderson mixing."""
    depth, damping = 20, 0.5
    residuals: deque[Array] = deque(maxlen=depth)
    relaxed: deque[Array] = deque(maxlen=depth)
    change = np.inf
    best, least = u, np.inf
    for _ in range(limit):
        with np.errstate(all="ignore"):
            new = update(u)
        change = np.abs(new - u).max()
        if not np.isfinite(change):
            if damping < 0.02:
                raise RuntimeError(
                    "The Fourier solver blew up: more steps, points or diffusion may help."
                )
            # At small diffusion an early iterate can overshoot what the grid resolves.
            u, damping = best, damping / 3
            residuals.clear()
            relaxed.clear()
            continue
        if change < least:
            best, least = u, change
        if change <= tolerance * max(1, np.abs(new).max()):
            return new
        residuals.append((new - u).ravel())
        relaxed.append(u + damping * (new - u))
        differences = np.diff(residuals, axis=0)
        differences /= (scale := np.linalg.norm(differences, axis=1))[:, None]
        weights = np.linalg.lstsq(differences @ differences.T, differences @ residuals[-1], 1e-13)
        u = relaxed[-1] - np.tensordot(weights[0] / scale, np.diff(relaxed, axis=0), 1)
    raise RuntimeError(f"The Fourier solver did not converge: change {change:.1e} after {limit}.")


def solve(
    shape: tuple[int, ...],
    *,
    diffusion: float,
    horizon: float,
    steps: int,
    initial_density: Formula,
    terminal_cost: Formula,
    obstacle: Formula,
    coupling: Formula,
    hamiltonian: Formula = lambda x, p: (p**2).sum(axis=0) / 2,
    policy: Formula = lambda x, p: p,
    mobility: Formula = lambda m: 1.0,
    smoothing: float | None = None,
    tide: Formula = lambda x, t: 0.0,
    tolerance: float = 1e-9,
    max_iterations: int = 200,
) -> Solution:
    """Solve the game on a grid of this `shape`, with `steps` (5 or more) and twice as many.

    The formulas are initial_density(x), which is scaled to mass 1, terminal_cost(x, m0, m),
    obstacle(x), coupling(x, m, ms), hamiltonian(x, p) and its gradient policy(x, p).
    Both are multiplied by mobility(m), which is congestion.
    `smoothing` is ℓ; without it ms = m. tide(x, t) is added to b.
    Raises `RuntimeError` if the iteration fails.
    """
    torus = _Torus(tuple(shape))
    x, nabla, modes, values = torus.x, torus.nabla, torus.modes, torus.values
    ones = np.ones(x.shape[1])
    b, m0 = obstacle(x) * ones, initial_density(x) * ones
    m0 /= np.abs(m0).mean()

    def running_cost(m: Array, t: float) -> Array:
        ms = values(modes(m) / (1 - smoothing**2 * torus.laplacian)) if smoothing else m
        return b + tide(x, t) + coupling(x, m, ms)

    def fokker_planck(time: _Stepper, u: Array) -> Array:
        q = [policy(x, p) for p in time.at_stages(values(nabla * modes(u)[:, None]))]

        def drift(i: int, spectrum: Array) -> Array:
            m = values(spectrum)
            return (nabla * modes(q[i] * mobility(m) * m)).sum(0)

        return values(time.march(modes(m0), drift))

    def best_response(time: _Stepper, u: Array) -> Array:
        m = fokker_planck(time, u)
        cost = time.at_stages(np.array(list(map(running_cost, m, time.times))))[::-1]
        final = modes(terminal_cost(x, m0, m[-1]) * ones)
        ease = [mobility(now) for now in time.at_stages(m)[::-1]]
        u = time.march(
            final, lambda i, u: modes(cost[i] - ease[i] * hamiltonian(x, values(nabla * u)))
        )
        return values(u[::-1])

    def on_grid(count: int, guess: Callable[[Array], Array]) -> tuple[Array, Array]:
        times = horizon * (1 - cos(pi * np.linspace(0, 1, count + 1))) / 2
        time = _Stepper(diffusion * torus.laplacian, times)
        u = fixed_point(partial(best_response, time), guess(times), tolerance, max_iterations)
        return times, np.stack([u, fokker_planck(time, u)])

    nodes, coarse = on_grid(steps, lambda times: np.zeros((len(times), len(ones))))
    times, fine = on_grid(2 * steps, _spline(nodes, coarse[0]))
    correction = (fine[:, ::2] - coarse) / 15
    u, m = (f + _spline(nodes, c)(times) for f, c in zip(fine, correction, strict=True))
    size = np.maximum(np.abs(fine).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    final = modes(u[-1])
    rate = mobility(m[-1]) * hamiltonian(x, values(nabla * final))
    rate -= diffusion * values(torus.laplacian * final)
    return Solution(
        points=x.T,
        shape=torus.shape,
        obstacle=b,
        terminal_rate=rate - running_cost(m[-1], horizon),
        time_error=float(np.abs(correction / size).max()),
        value=_spline(times, u),
        density=_spline(times, m),
    )


def stationary(
    shape: tuple[int, ...], *, diffusion: float, obstacle: Formula, coupling: Formula
) -> Solution:
    """The ergodic game with H = |p|²/2. With m = φ² and u = −2ε log φ, it is
    −2ε² Δφ + (b + F) φ = λ φ, which a preconditioned gradient flow solves.
    """
    torus = _Torus(tuple(shape))
    b, stiffness = obstacle(torus.x), -2 * diffusion**2 * torus.laplacian
    phi = np.ones(len(b))
    for _ in range(20_000):
        cost = b + coupling(torus.x, phi**2, phi**2)
        residual = torus.values(stiffness * torus.modes(phi)) + cost * phi
        residual -= np.mean(residual * phi) * phi
        step = torus.values(torus.modes(residual) / (stiffness + 5 * np.abs(cost).max()))
        phi = (phi - step) / np.sqrt(np.mean((phi - step) ** 2))
        if np.abs(step).max() < 1e-12:
            break
    else:
        raise RuntimeError("The stationary game did not converge.")
    u = -2 * diffusion * (np.log(phi) - np.log(phi).mean())
    return Solution(torus.x.T, torus.shape, b, 0 * b, 0.0, lambda _: u, lambda _: phi**2)


_COMMON: dict[str, Any] = {"diffusion": 0.3, "horizon": 1.0, "coupling": lambda x, m, ms: m**2}

#: The arguments of `solve` for each reference case.
CASES: dict[str, dict[str, Any]] = {
    "paper1d": {
        **_COMMON,
        "shape": (256,),
        "steps": 200,
        "initial_density": lambda x: sum(exp(-40 * (x[0] - c) ** 2) for c in (-0.5, 0.5, 1.5)),
        "terminal_cost": lambda x, m0, m: -m0,
        "obstacle": lambda x: (
            0.1 * (sin(2 * pi * x[0] - sin(4 * pi * x[0])) + exp(cos(2 * pi * x[0])))
        ),
    },
    "hills2d": {
        **_COMMON,
        "shape": (48, 40),
        "steps": 50,
        "initial_density": lambda x: exp(
            0.5 * cos(2 * pi * (x[0] - 0.5)) + 0.3 * cos(2 * pi * (x[1] - 0.4))
        ),
        "terminal_cost": lambda x, m0, m: -0.3 * m0,
        "obstacle": lambda x: (
            2 * exp(2 * (cos(2 * pi * (x[0] - 0.3)) + cos(2 * pi * (x[1] - 0.6)) - 2))
            + 0.5 * sin(2 * pi * x[0]) * sin(2 * pi * x[1])
        ),
    },
}


def write_samples(solution: Solution, folder: Path) -> None:
    """One CSV file for each field of a reference case."""
    fields = {
        "obstacle": ("b", solution.obstacle),
        "terminal_rate": ("u_t", solution.terminal_rate),
    }
    for t in (0, 0.2, 1):
        fields[f"value_t{t}"] = "u", solution.value(t)
        fields[f"density_t{t}"] = "m", solution.density(t)
    folder.mkdir(parents=True, exist_ok=True)
    for name, (column, field) in fields.items():
        header = ",".join([*"xyz"[: solution.points.shape[1]], column])
        table = np.column_stack([solution.points, field])
        np.savetxt(folder / f"{name}.csv", table, "%.13g", ",", header=header, comments="")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Write the CSV files of a reference case.")
    parser.add_argument("name", choices=CASES)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args(arguments)
    solution = solve(**CASES[options.name])
    write_samples(solution, options.folder)
    print(f"{options.folder}: relative Richardson correction {solution.time_error:.1e}")


if __name__ == "__main__":
    main()
