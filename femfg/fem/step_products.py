"""Products with a matrix for each time step, for a block of steps at once."""

from collections.abc import Sequence

from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.fem.assembly import Kernel
from femfg.fem.space import NodalSpace


class StepProducts:
    """The matrices of a bilinear form whose `fields` have a row for each of the `times`."""

    def __init__(
        self, space: NodalSpace, kernel: Kernel, fields: Sequence[Array], times: Array,
        budget: float,
    ) -> None:  # fmt: skip
        """They are kept if they fit into `budget` bytes, and assembled for each product if not."""
        self._space, self._kernel, self._fields, self._times = space, kernel, fields, times
        self._keeps = space.comm.allreduce(8 * space.into_matrix.width * len(times)) < (
            budget * space.comm.size
        )
        self._kept: dict[int, csr_array] = {}

    def __call__(self, steps: slice, x: Array, transpose: bool = False) -> Array:
        space, matrix = self._space, self._kept.get(steps.start)
        if matrix is None:
            fields = [field[steps] for field in self._fields]
            entries = self._kernel.run(fields, self._times[steps], space.into_matrix)
            matrix = space.block_diagonal(entries)
            if self._keeps:
                self._kept[steps.start] = matrix
        local = space.with_ghosts(x)
        product = (matrix.T if transpose else matrix) @ local.ravel()
        return space.accumulate(product.reshape(local.shape))
