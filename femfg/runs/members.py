"""From the problems of a fit to its experiments, which never see a true obstacle."""

from collections.abc import Mapping

import numpy as np

from femfg.activity import announce
from femfg.case.series import is_spatial
from femfg.case.spelling import spell_box
from femfg.data.problem import Problem
from femfg.errors import InputError, named
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.game.coupled import CoupledSystem
from femfg.game.given_obstacle import given_obstacle
from femfg.game.obstacle import Obstacle
from femfg.inverse.member import Member
from femfg.runs.solve import with_synthetic_data
from femfg.runtime import clock, parallel
from femfg.session import Session

#: Two meshes of one curved room may differ by this share of its size.
_ALIKE = 0.01


def set_up(
    problems: Mapping[str, Problem], session: Session
) -> tuple[list[Member], dict[str, Obstacle]]:
    """The experiments, and the true obstacles that some of them know.

    The first leads: of those that have an unknown b, or else a field, it has the finest mesh.
    """

    def rank(name: str) -> tuple[bool, int]:
        case, domain = problems[name].case, problems[name].domain
        return case.inverse.recovers, is_spatial(case) * domain.dofs(case.space.degree)

    lead, members, truths = max(problems, key=rank), list[Member](), dict[str, Obstacle]()
    for name in dict.fromkeys([lead, *problems]):
        with named(name):
            system = session.discretize(problems[name], [member.system for member in members])
        members.append(Member(name, problems[name], system))
        if name != lead and is_spatial(problems[name].case):
            _check_domain(members[0], members[-1])
    for number, member in enumerate(members):
        with named(member.name):
            blind, truth = _prepare(member.problem, session, member.system)
        members[number] = Member(member.name, blind, member.system)
        truths |= {member.name: truth} if truth else {}
    return members, truths


def _prepare(
    problem: Problem, session: Session, system: CoupledSystem
) -> tuple[Problem, Obstacle | None]:
    """What an inversion may see of a problem, and the true obstacle if that is a secret."""
    if "obstacle" not in problem.fields:
        return problem, None
    with clock.paused():
        truth = given_obstacle(problem, system, {}, nodal=problem.case.inverse.recovers)
    if any(block.synthetic for block in problem.case.data):
        announce("Making synthetic data on the same grid")
        problem = with_synthetic_data(problem, session, system, truth)
    return problem.blind(), truth if problem.case.inverse.recovers else None


def _check_domain(lead: Member, other: Member) -> None:
    spaces = one, two = lead.system.space, other.system.space
    boxes = [np.array([s.domain.lower, s.domain.lower + s.domain.size]) for s in spaces]
    if (
        boxes[0].shape != boxes[1].shape
        or (abs(boxes[0] - boxes[1]) > _ALIKE * one.domain.size).any()
    ):
        why = f"they lie in {spell_box(*boxes[0])} and in {spell_box(*boxes[1])}"
    elif tuple(one.domain.periodic) != tuple(two.domain.periodic):
        why = "they are periodic along different axes"
    elif abs(lead.system.calculus.volume / other.system.calculus.volume - 1) > _ALIKE or any(
        parallel.anywhere(one.comm, np.isnan(MeshTransfer(a, b)(a.zeros())))
        for a, b in (spaces, spaces[::-1])
    ):
        why = "their walls differ"
    else:
        return
    both = all(member.problem.case.inverse.recovers for member in (lead, other))
    remedy = 'Set inverse.obstacle = "given" to fit numbers and curves alone, or fit them apart.'
    raise InputError(
        f"{lead.name} and {other.name} have no shared domain: {why}. "
        + (
            f"A shared b needs one. {remedy}"
            if both
            else "An unknown b and all unknown fields need the same one. Fit them apart."
        )
    )
