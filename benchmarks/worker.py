"""Runs the femfg command, and adds each rank's peak memory to its summary on standard output."""

import json
import sys
from pathlib import Path

from femfg.cli.main import main

if __name__ == "__main__":
    status = main()
    from mpi4py import MPI

    # Not getrusage, whose peak starts at the size of the parent process.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    peaks = MPI.COMM_WORLD.gather(int(kilobytes) * 1024 / 1e9)
    if peaks and status == 0:
        folder = Path(sys.argv[sys.argv.index("-o") + 1])
        print(json.dumps(json.loads((folder / "summary.json").read_text()) | {"peaks": peaks}))
    sys.exit(status)
