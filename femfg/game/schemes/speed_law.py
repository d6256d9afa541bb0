"""The demand and the supply of a speed law f, as in Daganzo's and Lebacque's cell transmission.

The flow q = ρ f(ρ) is largest at the critical density, and that is the capacity. A node's demand is
q below that density and the capacity above it. Its supply is the capacity below and q above.

If f depends on several populations, ρ is their sum, and it varies with their shares held fixed.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.fem import graph
from femfg.fem.graph import Expr, apply, field, positive, substitute, total, where
from femfg.game.hamiltonian import EMPTY
from femfg.game.schemes.search import Function, Search, maximizer

_RHO, _EVERYBODY = field("ρ"), field("m_all")
#: The capacity is looked for among these multiples of the scale of the density.
_SCAN = np.geomspace(1e-3, 1e5, 120)


@dataclass(frozen=True)
class SpeedLaw:
    """Expressions at one node. A law whose flow never falls has no critical density: it is inf."""

    density: Expr
    #: f at that density, and in an empty room.
    speed: Expr
    free: Expr
    critical: Expr
    capacity: Expr
    #: Where the flow is least, beyond the critical density. As a rule, it stops there.
    jam: Expr
    #: The demand over ρ, and the supply over the capacity.
    demand_speed: Expr
    supply_share: Expr


def speed_law(speed: Expr, own: Expr, others: Collection[Expr], scale: Expr) -> SpeedLaw:
    """`speed` is an expression in these densities."""
    sums = [a + b for other in others for a, b in ((own, other), (other, own))]
    whole = next((each for each in sums if each in graph.in_order([speed])), own)
    speed = substitute(speed, {whole: _EVERYBODY})
    used = [leaf for leaf in graph.leaves(speed) if leaf in (_EVERYBODY, own, *others)]
    parts = {leaf: positive(whole if leaf is _EVERYBODY else leaf) + EMPTY * scale for leaf in used}
    density = total(parts.values()) if parts else positive(own) + EMPTY * scale
    shares = {leaf: part / density if len(parts) > 1 else 1.0 for leaf, part in parts.items()}
    law = substitute(speed, {leaf: _RHO * share for leaf, share in shares.items()})

    def f(rho: Expr) -> Expr:
        return positive(substitute(law, {_RHO: rho}))

    flow = substitute(_RHO * _shape(law), {_RHO: _RHO * scale})
    search = Search(flow, _RHO, _critical_and_jam)
    critical = scale * field(lambda evaluate: search(evaluate)[0])
    jam = scale * field(lambda evaluate: search(evaluate)[1])
    free, fluid, packed = f(EMPTY * scale), density < critical, apply("min", density, jam)
    capacity = where(critical < np.inf, critical * f(critical), np.inf)
    share = where(fluid, 1.0, apply("min", packed * f(packed) / capacity, 1.0))
    return SpeedLaw(
        density, f(density), free, critical, capacity, jam,
        where(fluid, f(density), capacity / density), where(free > 0, share, 0.0),
    )  # fmt: skip


def _shape(law: Expr) -> Expr:
    """Without a factor that is a condition on the place or the time, as that moves no extremum."""
    for factor, rest in (law.args, law.args[::-1]) if law.op == "*" else ():
        if factor.op in ("lt", "le", "gt", "ge") and _RHO not in graph.leaves(factor):
            return _shape(rest)
    return law


def _critical_and_jam(flow: Function) -> tuple[Array, Array]:
    """The highest peak before the flow first stops, and the lowest point after it."""
    flows = np.nan_to_num(flow(_SCAN)).clip(0)
    index = np.arange(len(_SCAN)).reshape(-1, *[1] * (flows.ndim - 1))
    stopped = np.logical_or.accumulate((flows[1:] == 0) & (flows[:-1] > 0))
    peaks = (flows[1:-1] >= flows[:-2]) & (flows[1:-1] > flows[2:]) & ~stopped[:-1]
    peak = 1 + np.where(peaks, flows[1:-1], -1).argmax(axis=0)
    least = np.where(index > peak, flows, np.inf).argmin(axis=0)
    critical = maximizer(flow, _SCAN[peak - 1], _SCAN[peak + 1])
    after = _SCAN[(least + 1).clip(max=len(_SCAN) - 1)]
    jam = maximizer(lambda rho: -np.nan_to_num(flow(rho)).clip(0), _SCAN[least - 1], after)
    return np.where(peaks.any(axis=0), critical, np.inf), np.where(peaks.any(axis=0), jam, np.inf)
