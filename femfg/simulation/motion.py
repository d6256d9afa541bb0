"""How the agents of one population move and switch, as fields that rank 0 is sent step by step.

Between nodes, walkers take the mean velocity of the people on them. A plain mean would let the
empty floor behind a queue push its tail forwards.
"""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.results.contents import DIFFUSION, Contents, rate_key
from femfg.runtime import parallel

#: An empty node has this share of the weight of the fullest.
_NOBODY = 1e-9


@dataclass(frozen=True)
class Motion:
    """Each has a row for each agent."""

    velocity: Array
    #: ε along each axis.
    diffusion: Array
    #: Those of becoming one of each population of the group.
    rates: Array

    @staticmethod
    def of(columns: Array, dimension: int) -> "Motion":
        """From the `nodal_columns` at the agents' places."""
        flow, weight, diffusion, rates = np.split(
            columns, np.cumsum([dimension, 1, dimension]), axis=1
        )
        return Motion(flow / weight, diffusion.clip(0), rates.clip(0))


def nodal_columns(contents: Contents, index: int, group: Sequence[str]) -> Array:
    """At a stored time: the velocity times its weight, that weight, ε, and the rates."""
    fields, dimension = contents.fields, contents.space.domain.dimension
    m = fields["density"][index := 0 if contents.stationary else index]
    weight = np.ones_like(m)
    if "law" in contents.summary:
        weight = m.clip(_NOBODY * parallel.largest(contents.space.comm, m) or 1.0)
    if DIFFUSION in fields:
        diffusion = [fields[DIFFUSION][axis % len(fields[DIFFUSION])] for axis in range(dimension)]
    else:
        diffusion = [np.full_like(m, _diffusion(contents))] * dimension
    rates = [fields[key][index] if key in fields else 0 * m for key in map(rate_key, group)]
    return np.transpose([*(weight * contents.velocity(index)), weight, *diffusion, *rates])


def _diffusion(contents: Contents) -> float:
    """Format 1 has it only in the case."""
    if (diffusion := contents.summary.get("diffusion")) is not None:
        return float(diffusion)
    try:
        case: Any = contents.case
        return float(
            tomllib.loads(case)["game"]["diffusion"]
            if isinstance(case, str)
            else case.game.diffusion
        )
    except (KeyError, ValueError):
        raise InputError(
            "This result does not state its diffusion: case-as-run.toml is missing or damaged."
        ) from None
