"""The keys of `summary.json` and their types. docs/results.md says what each means.

A run writes its summary through these, so mypy checks every writer. Which keys it has depends on
the run, and a folder of an earlier format has fewer.
"""

from typing import Any, Literal, TypedDict


class Peak(TypedDict):
    value: float
    time: float | None
    place: list[float | None]


class Egress(TypedDict, total=False):
    value: float | None
    std: float | None
    error: float | None


class DoorSize(TypedDict):
    kind: str
    length: float


class Crowd(TypedDict, total=False):
    """One population, or all together."""

    diffusion: float
    ergodic_constant: float
    law: dict[str, float | None]
    doors: list[DoorSize]
    population: list[float]
    population_std: list[float]
    mass_error: float
    min_density: float
    max_density: Peak
    outflow: list[list[float]]
    lines: dict[str, list[float]]
    egress: dict[str, Egress]
    mean_cost: float | None
    exploitability: float | None
    solution_error: dict[str, float] | None


class Prior(TypedDict, total=False):
    kind: str
    positive: bool
    lower: float | None
    upper: float | None
    sigma: float
    length: float
    order: int
    modes: int
    change: float


class Unknown(TypedDict, total=False):
    """A number. A curve has lists, and a field its mean."""

    of: Literal["m", "r", "space"]
    value: float | list[float | None] | None
    std: float | list[float | None] | None
    lower: float | None
    upper: float | None
    knots: list[float]
    monotone: str | None
    covered: list[bool]
    densities: list[float]
    prior: Prior
    discretization_error: float


class ViewFit(TypedDict):
    zones: int
    misfit: float
    head_count_error: float
    densest: float


class Block(TypedDict, total=False):
    """One of data."""

    kind: str
    name: str
    population: str | None
    time: float | None
    frames: int
    readings: int
    missing: int
    noise: float | None
    sigma: float
    estimated_noise: float | None
    misfit: float
    agents: int
    steps: int
    interval: float
    likelihood: Literal["brownian", "smooth"]
    position_noise: float | None
    residual_diffusion: float
    left_out: dict[str, int]
    view: ViewFit
    log_score: float


class Experiments(TypedDict, total=False):
    experiments: list[str]
    name: str
    lead: str
    tension: float | None
    outlier: str | None
    densest: float


class Forecast(TypedDict, total=False):
    draws: int
    seed: int
    recovered: bool
    linearized: bool


class Minimum(TypedDict):
    name: str
    start: float
    value: float


class OfObstacle(TypedDict, total=False):
    """What only a result with a recovered b has."""

    regularization: float
    regularization_criterion: str
    regularization_curve: list[dict[str, float]]
    prior: Prior | None
    statistical_error: float | None
    discretization_error: float | None
    discretization_error_parts: dict[str, float]
    stated_error: float | None


class Figures(OfObstacle, total=False):
    """What a fit, a forecast or a wider game adds."""

    method: str
    aggregates: dict[str, float | list[float | None] | None]
    kernels: list[str]
    equilibrium_cost: float | None
    price_of_anarchy: float | None
    obstacle: Literal["given"]
    obstacle_error: float
    synthetic_data: bool
    free_level: bool
    parameters: dict[str, Unknown]
    misfit: float | None
    data: list[Block]
    bad_fit: bool
    series: Experiments
    forecast: Forecast
    objective: Minimum


class Summary(Crowd, Figures, total=False):
    format_version: int
    converged: bool
    stop: str
    iterations: int
    seconds: float
    checkpoint_seconds: float
    dofs: int
    steps: int
    ranks: int
    pde_solves: int
    krylov_iterations: int
    stationary: bool
    populations: dict[str, Crowd]
    warnings: list[str]
    notes: list[str]
    versions: dict[str, str]
    history: list[dict[str, Any]]
