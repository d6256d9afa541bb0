"""The exchange of ghost nodes between ranks, for many fields at once."""

import numpy as np

from femfg.arrays import Array, Indices
from femfg.runtime.parallel import Comm


class Halo:
    """Fields lie along the last axis of an array."""

    def __init__(self, comm: Comm, owned: range, ghosts: Indices, owners: Indices) -> None:
        self._comm, self._size = comm, len(owned)
        #: The ghosts by their owner, and the owned nodes by the rank that has them as ghosts.
        self._ghosts = np.argsort(owners, kind="stable")
        self._ghost_counts = np.bincount(owners, minlength=comm.size)
        wanted = np.split(ghosts[self._ghosts], np.cumsum(self._ghost_counts)[:-1])
        asked = comm.alltoall(wanted)
        self._shared = np.concatenate(asked) - owned.start
        self._shared_counts = np.array([len(nodes) for nodes in asked])

    def ghosts(self, owned: Array) -> Array:
        """The values at this rank's ghosts."""
        ghosts = np.empty((*owned.shape[:-1], len(self._ghosts)))
        ghosts[..., self._ghosts] = self._send(
            owned[..., self._shared], self._shared_counts, self._ghost_counts
        )
        return ghosts

    def add_to_owners(self, local: Array) -> Array:
        """Add the entries of the ghosts to their owners', in place, and return those."""
        owned, ghosts = local[..., : self._size], local[..., self._size + self._ghosts]
        received = self._send(ghosts, self._ghost_counts, self._shared_counts)
        np.add.at(owned.T, self._shared, received.T)
        return owned

    def _send(self, values: Array, counts: Indices, expected: Indices) -> Array:
        fields = int(np.prod(values.shape[:-1]))
        received = np.empty((expected.sum(), *values.shape[-2::-1]))
        outgoing = np.ascontiguousarray(values.T, float)
        self._comm.Alltoallv([outgoing, fields * counts], [received, fields * expected])
        return received.T
