"""The processes of a `RenderPool`. Each serves one socket, whose descriptors are the arguments."""

import gc
import os
import pkgutil
import resource
import sys
import warnings
from contextlib import suppress
from multiprocessing.connection import Connection


def serve(descriptor: int) -> None:
    """Answer tasks until the socket closes. Any error ends the process, which the pool sees."""
    with Connection(descriptor) as line, suppress(EOFError):
        while True:
            task, arguments = line.recv()
            line.send(pkgutil.resolve_name(task)(*arguments))


def main(descriptors: list[int]) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    warnings.simplefilter("ignore")
    gc.disable()  # It would take a fifth of the time, and these processes draw one result.
    pkgutil.resolve_name("femfg.plots.tasks:warm_up")()
    # Forking only now lets all share one import of Matplotlib. MPI never starts here.
    own = next((d for d in descriptors[1:] if os.fork() == 0), descriptors[0])
    for other in set(descriptors) - {own}:
        os.close(other)
    serve(own)
    os._exit(0)


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]])
