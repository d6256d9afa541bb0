"""Write the meshes in this folder with Gmsh itself. Needs `pip install gmsh`."""

import functools
from pathlib import Path

import gmsh

HERE = Path(__file__).resolve().parent
ENCODINGS = {
    "": {},
    "_binary": {"Binary": 1},
    "_v2": {"MshFileVersion": 2.2},
    "_v2_binary": {"MshFileVersion": 2.2, "Binary": 1},
}


def write(source, suffix, then=lambda: None, **options):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.open(str(HERE / (source if "." in source else f"{source}.geo")))
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    if "." not in source:
        gmsh.model.mesh.generate(gmsh.model.getDimension())
    then()
    gmsh.write(str(HERE / f"{source.split('_')[0]}{suffix}.msh"))
    gmsh.finalize()


if __name__ == "__main__":
    for suffix, options in ENCODINGS.items():
        write("cube", suffix, **options)
        write("notched", suffix, **options)
    write("notched", "_parametric", SaveParametric=1, SaveAll=1)
    write("notched", "_quadrangles", RecombineAll=1)
    write("notched", "_second_order", ElementOrder=2, MeshSizeFactor=2)
    write("notched", "_third_order", ElementOrder=3, MeshSizeFactor=2)
    write("notched_v2.msh", "_converted")
    write(
        "notched_binary.msh",
        "_refined",
        lambda: [gmsh.model.mesh.refine() for _ in range(2)],
        Binary=1,
    )
    partition = functools.partial(gmsh.model.mesh.partition, 2)
    write("notched", "_partitioned", partition, PartitionCreateGhostCells=1, Binary=1)
    write("notched", "_split", partition, PartitionSplitMeshFiles=1)
    write("notched", "_split_v2", partition, PartitionSplitMeshFiles=1, MshFileVersion=2.2)
    for second in HERE.glob("notched_split*_2.msh"):
        second.unlink()
