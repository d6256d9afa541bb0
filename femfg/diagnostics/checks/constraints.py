"""Rates that are negative, final densities out of reach, and markets that do not clear."""

from collections.abc import Iterator

import numpy as np

from femfg.case.game import variables
from femfg.errors import InputError, named
from femfg.fem.gradient import NodalGradient
from femfg.fem.stars import stars_of
from femfg.game.aggregates.arrival import miss
from femfg.game.coupled import CoupledSystem
from femfg.game.diffusion import check_not_negative
from femfg.game.fields import Fields
from femfg.game.residual import Residual
from femfg.game.system import System
from femfg.runtime import parallel

#: The rates are tried at so many times.
_TIMES = 9
#: The share of the crowd that may miss its final density without a word, and at all.
_SLIGHT, _MISSED = 1e-3, 2e-2
#: A p of this multiple of its scale shows the greatest speed, if H has one.
_STEEP = 1e6
#: A point mass on a wall is denser than the nodes beside it by this factor, or more.
_PILE = 1.5


def check_constraints(whole: CoupledSystem) -> None:
    """For the initial crowd."""
    crowd = whole.initial_stages[0].clip(0)
    for (own, part), seen in zip(whole, whole.seen(crowd), strict=True):
        with named(own.game.name and f"populations.{own.game.name}"):
            times = np.unique(
                own.grid.stage_times[np.linspace(0, len(own.grid) - 1, _TIMES).astype(int)]
            )
            for time in times if own.switches else ():
                point = own.coefficients.at({}, others=seen).at(time)
                for name, rate in own.rates(crowd[part], point).items():
                    check_not_negative(own.space, f"switch.{name}", rate)
            if own.final_density is not None:
                _check_reach(own)


def missed_densities(system: CoupledSystem, fields: Fields) -> Iterator[str]:
    """Raises if the faint crowd of `arrival` has had to do the work."""
    for own, part in (pair for pair in system if pair[0].final_density is not None):
        share, whose = (
            miss(own, fields.density[-1][part]),
            f"populations.{own.game.name}" if own.game.name else "game",
        )
        text = f"{whose}.final_density: {share:.1%} of the crowd ends up elsewhere."
        if share > _MISSED:
            raise InputError(
                f"{text} It cannot be reached: walls, a drift or a bound on the speed keep the "
                "agents from it. Give them more time, or use a terminal_cost."
            )
        if share > _SLIGHT:
            yield f"{text} It is hard to reach, or sharper than the mesh."


def check_markets(system: CoupledSystem, fields: Fields) -> None:
    """Without upwinding, negative densities can meet any demand."""
    markets = [f"aggregates.{own.key}" for own in system.aggregates.felt if own.implicit]
    volumes, m = np.tile(system.calculus.nodal_volumes, len(system.parts)), fields.density.stages
    if (
        markets
        and (
            share := parallel.total(system.comm, (-m).clip(0) @ volumes).max() / system.scales.mass
        )
        > _MISSED
    ):
        raise InputError(
            f"The market of {' and '.join(markets)} does not clear: it takes a negative density, "
            f"of {share:.0%} of the mass. Check that a crowd can meet it, and that the mesh "
            "resolves that crowd."
        )


def beyond_the_edges(system: CoupledSystem, fields: Fields) -> Iterator[str]:
    for own, part in (pair for pair in system if pair[0].forms.hamiltonian.one_sided):
        edges = own.forms.hamiltonian.edges
        assert edges is not None
        slopes, (low, high) = (
            NodalGradient(own.space)(fields.value.stages[:, part]),
            edges.value.reshape(-1, 2, 1).swapaxes(0, 1),
        )
        if parallel.anywhere(own.comm, (slopes < low) | (slopes > high)):
            yield (
                "The slope of u reaches the edge of where H is defined, and femfg has bounded the "
                "speed there. If u is that flat, give solver.start a value that is flatter too."
            )


def piles_up(system: System, fields: Fields) -> bool:
    """Whether a state constraint holds agents on a wall, far denser than any others."""
    if system.walkers or not system.calculus.lumped or system.point(fields).diffusion:
        return False
    walls, m = stars_of(system.calculus).on_walls, fields.density.stages
    return parallel.largest(system.comm, m[:, walls]) > _PILE * parallel.largest(
        system.comm, m[:, ~walls]
    )


def unmet_constraints(system: CoupledSystem, fields: Fields) -> Iterator[str]:
    """Remedies for a run that has failed."""
    for own in (
        own
        for own in system.aggregates.felt
        if own.implicit and own.key in fields.density.aggregates
    ):
        gap, value = (
            parallel.largest(system.comm, np.abs(x))
            for x in (
                Residual(system).gap(own, fields),
                fields.density.aggregates[own.key],
            )
        )
        yield (
            f"The market of aggregates.{own.key} does not clear: at a size of {value:.3g}, its "
            f"integral is off by {gap:.3g}. Check that some {own.key} can close that gap, and give "
            "it as the guess."
        )
    for crowd, part in (pair for pair in system if pair[0].final_density is not None):
        yield (
            f"{miss(crowd, fields.density[-1][part]):.1%} of the crowd misses the final_density, "
            "which may be out of reach. Give the agents more time, or that density a small floor."
        )


def _check_reach(own: System) -> None:
    """For any φ, ∫φ m grows no faster than the largest of v·∇φ + εΔφ.

    This tries the longest waves.
    """
    assert own.final_density is not None
    space, domain, point = own.space, own.space.domain, own.coefficients.at({})
    if variables(own.game, "hamiltonian") & {"t", *own.game.aggregates} or (
        own.congested and not own.walkers
    ):
        return
    for axis, name in enumerate("xyz"[: domain.dimension]):
        k = (1 + domain.periodic[axis]) * np.pi / domain.size[axis]
        angle = k * (space.points[:, axis] - domain.lower[axis])
        for wave in (np.cos(angle), np.sin(angle))[: 1 + domain.periodic[axis]]:
            needed = (
                own.calculus.integral(wave * (own.final_density - own.initial.field))
                / own.initial.mass
            )
            steep = -np.sign(needed) * _STEEP * own.scales.value * wave
            speeds = own.velocity(steep, 0 * steep, point)
            fastest = parallel.largest(own.comm, np.abs(speeds[axis]))
            spread = max(
                point.mean_diffusion,
                parallel.largest(own.comm, own.coefficients.nodal_diffusion({}).nodal),
            )
            if abs(needed) > 1.05 * own.grid.horizon * k * (fastest + k * spread):
                raise InputError(
                    f"game.final_density: it cannot be reached. The agents move along {name} at "
                    f"{fastest:.3g} at most, which is too slow for this horizon."
                )
