"""Mesh the geometries in this folder. Needs `pip install gmsh`, which femfg itself does not.

The pillars are inscribed polygons, so plaza.msh and plaza_fine.msh differ slightly along them.
"""

import argparse
from pathlib import Path

import gmsh

SOURCES = Path(__file__).resolve().parent
NAMES = ("torus", "torus_graded", "plaza", "plaza_fine", "room")


def generate(source: Path, target: Path, factor: float) -> int:
    """Write `source` as text MSH 4.1, its sizes scaled by `factor`; count the triangles."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        gmsh.open(str(source))
        own_factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
        gmsh.option.setNumber("Mesh.MeshSizeFactor", factor * own_factor)
        gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(target))
        return int(gmsh.option.getNumber("Mesh.NbTriangles"))
    finally:
        gmsh.finalize()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--factor", type=float, default=1.0, help="scales every cell size")
    parser.add_argument("-o", "--output", type=Path, default=SOURCES, help="default: this folder")
    arguments = parser.parse_args()
    if not arguments.factor > 0:
        parser.error("--factor must be positive")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in NAMES:
        target = arguments.output / f"{name}.msh"
        triangles = generate(SOURCES / f"{name}.geo", target, arguments.factor)
        print(f"{target}: {triangles} triangles")


if __name__ == "__main__":
    main()
