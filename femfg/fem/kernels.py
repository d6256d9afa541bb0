"""From a UFL form to a compiled loop over the cells.

FFCx generates the kernel of one cell. Its text is changed so that every number in it is a vector,
with a lane for each of several time steps. If that fails to compile, FFCx's own kernel is called
for each step in turn. The tests hold both against DOLFINx's assembly.
"""

import ctypes
import itertools
import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import ufl

from femfg.runtime import jit
from femfg.runtime.parallel import Comm

_LOOP = Path(__file__).with_name("cell_loop.c").read_text("utf-8")
_ARGUMENTS = (
    "{0} *restrict A, const {0} *restrict w, const {0} *restrict c, "
    "const double *restrict coordinate_dofs"
)
_LANE_BY_LANE = """
static void kernel(lanes *A, const lanes *w, const lanes *c, const double *corners)
{
  for (int l = 0; l < LANES; ++l) {
    double tensor[SIZE] = {0}, local[WIDTH + 1], constants[CONSTANTS + 1];
    for (int i = 0; i < WIDTH; ++i) local[i] = w[i][l];
    for (int i = 0; i < CONSTANTS; ++i) constants[i] = c[i][l];
    one_lane(tensor, local, constants, corners);
    for (int i = 0; i < SIZE; ++i) A[i][l] = tensor[i];
  }
}
"""
#: FFCx writes one operation a line.
_WIDENINGS = [
    (r"^(\s*)(?:double|int) (\w+) = (\w+) \? (\S+) : (\S+);", r"\1lanes \2 = CHOOSE(\3, \4, \5);"),
    (r"^(\s*)(?:double|int) (\w+) = ", r"\1lanes \2 = ZERO + "),
    (r"^(\s*)double (\w+\[)", r"\1lanes \2"),
    (r"^(\s*)(\w+(?:\[[^=]*\])?) = ", r"\1\2 = ZERO + "),
    (r"^(\s*)bool (\w+) = !", r"\1truths \2 = ~"),
    (r"^(\s*)bool (\w+) = (\w+) ([&|])[&|] ", r"\1truths \2 = \3 \4 "),
    (r"^(\s*)bool (\w+) = ", r"\1truths \2 = ZERO + "),
    (r"\bfmax\(", "GREATER("),
    (r"\bfmin\(", "LESSER("),
    (r"\b(pow|atan2)\(", r"EACH_PAIR(\1, "),
    (r"\b(sqrt|fabs|exp|log|erf|a?sinh?|a?cosh?|a?tanh?)\(", r"EACH(\1, "),
]


def compile_kernel(comm: Comm, form: ufl.Form) -> tuple[ctypes.PyDLL, list[int]]:
    """The library with `cell_loop`, and which of the form's coefficients it reads."""
    signature = form.signature() + _LOOP + repr(_WIDENINGS)
    library = jit.compile_library(comm, signature, partial(sources, form))
    positions = (ctypes.c_int * (len(form.coefficients()) + 1)).in_dll(library, "positions")
    return library, list(itertools.takewhile(lambda position: position >= 0, positions))


def compile_loop(comm: Comm, width: int, size: int, body: str) -> ctypes.PyDLL:
    """The same for the body of a kernel that reads so many values, and writes so many entries."""
    kernel = f"static inline void kernel({_ARGUMENTS.format('lanes')})\n{body}\n"
    source = _LOOP.replace("/* KERNEL */", f"enum {{ WIDTH = {width}, SIZE = {size} }};\n{kernel}")
    return jit.compile_library(comm, source, lambda: [source])


def split_by_rule(form: ufl.Form) -> tuple[ufl.Form, ufl.Form | None]:
    """The integrals with the first quadrature rule, and the others if they must be compiled apart.

    FFCx takes what it finds at a one-point rule for constant on the cell, and uses it again for the
    other rules of the same form. So they must share no field, and not the position.
    """
    integrals = form.integrals()
    first = [integral for integral in integrals if integral.metadata() == integrals[0].metadata()]
    rest = [integral for integral in integrals if integral.metadata() != integrals[0].metadata()]
    if rest and _varying(first) & _varying(rest):
        return ufl.Form(first), ufl.Form(rest)
    return form, None


def _varying(integrals: list[Any]) -> set[Any]:
    return ufl.algorithms.extract_type(
        ufl.Form(integrals), (ufl.Coefficient, ufl.SpatialCoordinate)
    )


def sources(form: ufl.Form) -> tuple[str, str]:
    """The loop with the widened kernel, and with the plain one."""
    body, positions = _generate(form)
    width = sum(
        form.coefficients()[i].ufl_function_space().element.space_dimension for i in positions
    )
    size = math.prod(a.ufl_function_space().element.space_dimension for a in form.arguments())
    constants = sum(math.prod(constant.ufl_shape) for constant in form.constants())
    head = (
        f"enum {{ WIDTH = {width}, SIZE = {size}, CONSTANTS = {constants} }};\n"
        f"const int positions[{len(form.coefficients()) + 1}] = "
        f"{{{', '.join(map(str, [*positions, -1]))}}};\n"
    )
    wide = body
    for pattern, replacement in _WIDENINGS:
        wide = re.sub(pattern, replacement, wide, flags=re.MULTILINE)
    widened = f"static inline void kernel({_ARGUMENTS.format('lanes')})\n{wide}"
    plain = f"static void one_lane({_ARGUMENTS.format('double')})\n{body}{_LANE_BY_LANE}"
    first, second = (_LOOP.replace("/* KERNEL */", head + kernel) for kernel in (widened, plain))
    return first, second


def _generate(form: ufl.Form) -> tuple[str, list[int]]:
    """The body of FFCx's kernel, and the positions of the coefficients that are left in it."""
    import ffcx.compiler
    import ffcx.options

    if ufl.algorithms.expand_derivatives(form).empty():
        return "{}\n", []
    options = ffcx.options.get_options({"scalar_type": "float64"})
    code = ffcx.compiler.compile_ufl_objects([form], options, namespace="femfg")[0][1]
    bodies = re.findall(
        r"^void tabulate_tensor_[^{]*(\{.*?\n\})\s*(?=bool |ufcx_)", code, re.M | re.S
    )
    assert len(bodies) == code.count("void tabulate_tensor_") <= 1, "FFCx merges cell integrals"
    used = re.search(r"original_coefficient_position\w*\[\d+\] = \{(.*?)\}", code)
    return (bodies or ["{}"])[0] + "\n", [int(i) for i in used[1].split(",")] if used else []
