"""Products with a matrix for each time step, for a block of steps at once."""

from collections.abc import Sequence

from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.fem.assembly import Kernel
from femfg.fem.given import Given
from femfg.fem.space import NodalSpace


class StepProducts:
    """The matrices of a bilinear form whose `fields` have a row for each of the `times`."""

    def __init__(
        self, space: NodalSpace, kernel: Kernel, fields: Sequence[Array], given: Given,
        times: Array, budget: float,
    ) -> None:  # fmt: skip
        """They are kept if they fit into `budget` bytes, and assembled for each product if not."""
        self._space, self._kernel, self._fields, self._times = space, kernel, fields, times
        self._keeps = space.comm.allreduce(8 * kernel.sparsity.scatter.width * len(times)) < (
            budget * space.comm.size
        )
        self._given = given
        self._kept: dict[int, csr_array] = {}

    def __call__(self, steps: slice, x: Array, transpose: bool = False) -> Array:
        space, matrix, sparsity = self._space, self._kept.get(steps.start), self._kernel.sparsity
        if matrix is None:
            fields = [field[steps] for field in self._fields]
            entries = self._kernel.run(fields, self._given, self._times[steps], sparsity.scatter)
            matrix = sparsity.block_diagonal(entries)
            if self._keeps:
                self._kept[steps.start] = matrix
        local = space.with_ghosts(x)
        product = (matrix.T if transpose else matrix) @ local.ravel()
        return space.accumulate(product.reshape(local.shape))
