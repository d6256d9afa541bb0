"""How a game is discretised, solved, inverted and stored."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from femfg.case.description import Count, Description, Flag, Listed, Number, Positive
from femfg.case.start import checked_start

MAX_STEPS = 10_000_000


class Time(Description):
    """The interval [0, horizon] and its steps, or a stationary game."""

    _table = "time"

    horizon: Positive | None = None
    steps: Annotated[Count, Field(le=MAX_STEPS)] | None = None
    #: "second-order" is the midpoint rule on graded steps; "euler" is the paper's scheme.
    scheme: Literal["second-order", "euler"] = "second-order"
    #: In place of `horizon` and `steps`.
    stationary: Flag = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [key for key in ("horizon", "steps") if getattr(self, key) is not None]
        if self.stationary and given:
            raise ValueError(f"a stationary game has no {' or '.join(given)}")
        if not self.stationary and len(given) < 2:
            raise ValueError("horizon and steps are required, unless stationary = true")
        return self


def _petsc_options(options: Any) -> dict[str, Any]:
    if not isinstance(options, dict):
        raise ValueError("should be a table of PETSc options")
    for key, value in options.items():
        if not isinstance(value, str | int | float):
            raise ValueError(f"the option {key} should be a word, a number, true or false")
    return {str(key).lstrip("-"): value for key, value in options.items()}


class Solver(Description):
    """When the iteration stops, and what it may use to get there."""

    _table = "solver"

    #: "auto" starts with policy iteration, and changes to Newton's method if that fails.
    method: Literal["auto", "policy", "newton"] = "auto"
    #: On the maximum over t of ‖q(k+1) − q(k)‖ in L², not squared, in the case's own unit of q.
    tolerance: Positive = 1e-8
    #: For the whole run, with every stage of a continuation or of the search for γ.
    max_iterations: Count = 500
    #: "none" is the paper's plain iteration from q = 0, with no change of method.
    acceleration: Literal["anderson", "none"] = "anderson"
    #: "petsc" leaves every time step to PETSc's own solvers, in place of femfg's faster ones.
    linear: Literal["auto", "petsc"] = "auto"
    #: Gigabytes per rank for the matrices of the time steps. Those beyond it are recomputed.
    matrix_memory: Annotated[Number, Field(ge=0)] = 2.0
    #: Whether a solve or a forecast estimates its discretisation error, on two other grids.
    estimate_error: Flag = True
    #: Where the iteration begins: a table with a `density`, a `value` or both, as formulas or
    #: fields; or a `Solution`, or the path of a result folder.
    start: Annotated[Any, PlainValidator(checked_start)] = None
    #: Entries for PETSc's options database: the [petsc] table of a case file.
    petsc: Annotated[dict[str, Any], PlainValidator(_petsc_options)] = Field(default_factory=dict)


def _regularization(value: Any) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < np.inf:
        return float(value)
    raise ValueError(f'should be "auto" or a number that is not negative, but is {value!r}')


class Inverse(Description):
    """How the obstacle is recovered."""

    _table = "inverse"

    #: By default "policy" where u is linear in the unknowns and the data see u alone, and
    #: "gauss-newton" otherwise.
    method: Literal["policy", "direct", "gauss-newton"] | None = None
    #: With "given", b is `game.obstacle`, and the parameters alone are fitted. With "each", every
    #: population has an unknown b of its own.
    obstacle: Literal["unknown", "given", "each"] = "unknown"
    lower: Number | None = None
    upper: Number | None = None
    #: γ in ½‖Gu − g‖² + (γ/2)‖∇b‖², or in ½‖Gu − g‖² + γ∫|∇b| for total variation.
    regularization: Annotated[float | Literal["auto"], PlainValidator(_regularization)] = "auto"
    #: "auto" is a Matérn prior that is chosen from the data, or "h1" if γ is a number.
    penalty: Literal["auto", "h1", "tv"] = "auto"
    #: Keeps b above zero, by a prior on log b.
    positive: Flag = False
    #: The times between which b is linear. Without them, b does not depend on time.
    knots: Annotated[tuple[Number, ...], Listed] | None = None
    #: Whether to estimate the discretisation error of b, which takes runs on two other grids.
    estimate_error: Flag = True

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"lower ({self.lower:g}) must be below upper ({self.upper:g})")
        for key in ("lower", "upper", "regularization", "penalty", "positive", "knots"):
            if (
                self.obstacle == "given"
                and getattr(self, key) != type(self).model_fields[key].default
            ):
                raise ValueError(f'{key} is for an unknown b, but obstacle = "given"')
        if self.obstacle == "given" and self.method not in (None, "gauss-newton"):
            raise ValueError('parameters alone are fitted by "gauss-newton": leave the method out')
        if self.positive and self.upper is not None and self.upper <= 0:
            raise ValueError(f"a positive b cannot lie below upper ({self.upper:g})")
        if self.knots is not None and (len(self.knots) < 2 or min(np.diff(self.knots)) <= 0):
            raise ValueError("knots needs two times or more, in increasing order")
        return self

    @property
    def recovers(self) -> bool:
        """Whether b is unknown."""
        return self.obstacle != "given"


class Output(Description):
    """What a solution keeps."""

    _table = "output"

    #: Keep every n-th time step, besides the first, the last and those with data.
    every: Count = 1
    #: Keep the obstacle of each iteration of an inversion.
    iterates: Flag = False
