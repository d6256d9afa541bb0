"""Run by pvpython: report what ParaView sees in some series.

    pvpython paraview_probe.py REQUEST.json REPORT.json

The request maps each .pvd file to the points at which to probe its last step.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkProbeFilter


def arrays(data: Any) -> dict[str, np.ndarray]:
    names = [data.GetArrayName(i) for i in range(data.GetNumberOfArrays())]
    return {name: vtk_to_numpy(data.GetArray(name)) for name in names}


def fetch(source: Any, time: float) -> Any:
    source.UpdatePipeline(time)
    return servermanager.Fetch(source)


def probe(grid: Any, where: list[list[float]]) -> dict[str, Any]:
    points, cloud, prober = vtkPoints(), vtkPolyData(), vtkProbeFilter()
    points.SetData(numpy_to_vtk(np.array(where), deep=True))
    cloud.SetPoints(points)
    prober.SetInputData(cloud)
    prober.SetSourceData(grid)
    # By default a point may be given to a cell that it is only near.
    prober.SetComputeTolerance(False)
    prober.SetTolerance(1e-10)
    prober.Update()
    return {name: a.tolist() for name, a in arrays(prober.GetOutput().GetPointData()).items()}


def inspect(path: str, where: list[list[float]]) -> dict[str, Any]:
    reader = simple.OpenDataFile(path)
    times = np.atleast_1d(reader.TimestepValues[:]).tolist()
    grid = fetch(reader, times[-1])
    report = {
        "times": times,
        "cells": grid.GetNumberOfCells(),
        "points": vtk_to_numpy(grid.GetPoints().GetData()).tolist(),
        "fields": {name: a.tolist() for name, a in arrays(grid.GetPointData()).items()},
        "probed": probe(grid, where),
    }
    sizes = arrays(fetch(simple.CellSize(Input=reader), times[-1]).GetCellData())
    report["volume"] = float(
        sum(np.abs(sizes[name]).sum() for name in ("Length", "Area", "Volume"))
    )
    integrals = arrays(fetch(simple.IntegrateVariables(Input=reader), times[-1]).GetCellData())
    report["integrated_volume"] = float(sum(a.sum() for a in integrals.values()))
    return report


if __name__ == "__main__":
    request = json.loads(Path(sys.argv[1]).read_text())
    reports = {path: inspect(path, where) for path, where in request.items()}
    Path(sys.argv[2]).write_text(json.dumps(reports))
