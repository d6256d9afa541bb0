"""What a result holds of the aggregates, of an ε that varies, and of the rates of switching."""

from collections.abc import Iterator

import numpy as np

from femfg.arrays import Array
from femfg.case.game import aggregates, is_uniform
from femfg.fem.given import AtStages
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.results.contents import DIFFUSION, Rows, rate_key, stored_as
from femfg.results.summary import Figures
from femfg.runtime import parallel

#: A rate may undershoot zero by this share of its largest value, as a density does.
_UNDERSHOOT = 1e-2


def stored_aggregates(
    system: CoupledSystem, fields: Fields, kept: list[int]
) -> tuple[Figures, dict[str, Rows]]:
    """At these time nodes: the numbers for the summary, and the fields of the kernels."""
    if not (stated := aggregates(system.game)):
        return {}, {}
    grid, table, figures, stored = system.grid, system.aggregates, {}, dict[str, Rows]()
    readers = {
        own.key: AtStages(grid, fields.density.aggregates.get(own.key, table.rows(own.key, {})))
        for own in table.free
    }
    free = {key: np.array([reader[node] for node in kept]) for key, reader in readers.items()}
    u, m = fields.value.at_nodes(kept), fields.density.at_nodes(kept)
    for name, rows in table.at_nodes(u, m, free, fields.parameters, grid.times[kept]).items():
        if stated[name].kernel:
            stored[stored_as(name)] = rows
        else:
            means = parallel.total(system.comm, rows.sum(axis=1)) / system.space.dofs
            numbers = [float(x) if np.isfinite(x) else None for x in means]
            figures[name] = numbers[0] if grid.stationary else numbers
    kernels = [name for name in system.game.aggregates if stated[name].kernel]
    return {"aggregates": figures, "kernels": kernels}, stored


def stored_motion(system: System, fields: Fields, density: Rows, times: Array) -> dict[str, Rows]:
    """What simulated agents of one population need beside its velocity."""
    stored, point = dict[str, Rows](), system.point(fields)
    if not is_uniform(system.game):
        stored[DIFFUSION] = system.coefficients.nodal_diffusion(fields.parameters).nodal
    if system.switches:
        rates = [
            system.rates(density[n], point.at(time, node=True)) for n, time in enumerate(times)
        ]
        stored |= {rate_key(name): np.array([own[name] for own in rates]) for name in rates[0]}
    return stored


def negative_rates(system: System, stored: dict[str, Rows]) -> Iterator[str]:
    for name in system.game.switch or {}:
        rates = np.asarray(stored[rate_key(name)])
        least, most = -parallel.largest(system.comm, -rates), parallel.largest(system.comm, rates)
        if least < -_UNDERSHOOT * max(most, 1 / system.scales.time):
            yield (
                f"The rate of becoming {name} falls to {least:.2g}, and a negative rate has no "
                "meaning. Bound it with max(…, 0)."
            )
