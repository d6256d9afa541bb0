"""Continuous Lagrange spaces. A field is the NumPy array of the nodal values that a rank owns."""

from functools import cached_property

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse

from femfg.arrays import Array, Indices
from femfg.fem.halo import Halo
from femfg.fem.mesh import Mesh
from femfg.fem.scatter import Scatter, Sparsity


class NodalSpace:
    def __init__(self, mesh: Mesh, degree: int, stars: bool = False) -> None:
        """With `stars`, all neighbours of the owned nodes are here, even if no cell has them."""
        self.mesh, self.degree = mesh, degree
        self.comm, self.domain = mesh.comm, mesh.domain
        element = basix.ufl.element(
            "Lagrange", mesh.dolfinx.basix_cell(), degree, basix.LagrangeVariant.gll_warped
        )
        self.element = element.basix_element
        self.V = dolfinx.fem.functionspace(mesh.dolfinx, element)
        self.layout = self.V.dofmap.index_map
        #: The local numbers of each cell's nodes. Those from `size` on are ghosts.
        self.cell_nodes: Indices = self.V.dofmap.list.reshape(-1, self.element.dim)
        self.size: int = self.layout.size_local
        self.dofs: int = self.layout.size_global
        self._starts = np.array(self.comm.allgather(self.layout.local_range[0]))
        #: The global numbers of the ghosts.
        self._ghosts = np.r_[self.layout.ghosts, self._other_neighbours() if stars else []].astype(
            int
        )
        self.local_size: int = self.size + len(self._ghosts)
        #: All `keys` are below this.
        self.key_count: int = self.domain.simplices * self.element.dim
        self.halo = Halo(
            self.comm, range(*self.layout.local_range), self._ghosts, self._owners(self._ghosts)
        )
        #: Room that the kernels of this space share.
        self.scratch = np.empty(0)

    def zeros(self) -> Array:
        return np.zeros(self.size)

    def function(self, values: Array | None = None, name: str = "f") -> dolfinx.fem.Function:
        function = dolfinx.fem.Function(self.V, name=name)
        if values is not None:
            self.assign(function, values)
        return function

    def broken_function(self, cell_values: Array) -> dolfinx.fem.Function:
        """One that has its own values at the nodes of each cell."""
        element = basix.ufl.element(
            "Lagrange", self.element.cell_type, self.degree, self.element.lagrange_variant,
            discontinuous=True,
        )  # fmt: skip
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh.dolfinx, element))
        function.x.array[function.function_space.dofmap.list] = cell_values
        return function

    def assign(self, function: dolfinx.fem.Function, values: Array) -> None:
        function.x.array[: self.size] = values
        if self.comm.size > 1:
            function.x.scatter_forward()

    def with_ghosts(self, values: Array) -> Array:
        """A field, or each field along the last axis, followed by its ghosts. Only for reading."""
        if self.comm.size == 1:
            return values
        return np.concatenate([values, self.halo.ghosts(values)], axis=-1)

    def accumulate(self, local: Array) -> Array:
        """Add each ghost's entry to its owner's, along the last axis. It may overwrite `local`."""
        return local if self.comm.size == 1 else self.halo.add_to_owners(local)

    def local_matrix(self, cell_matrices: Array) -> scipy.sparse.csr_array:
        """The sum over this rank's cells, on its nodes and their ghosts."""
        places, columns, _ = self.sparsity.layout
        entries = np.bincount(places, cell_matrices.ravel(), len(columns)).astype(float)
        return self.sparsity.matrix(entries)

    def product(self, local: scipy.sparse.sparray, fields: Array) -> Array:
        """The sum of every rank's local matrix, applied to a field or to each row of several."""
        return self.accumulate((local @ self.with_ghosts(fields).T).T)

    def average(self, cell_values: Array) -> Array:
        """Nodal values from values at each cell's nodes, which may differ between cells."""
        return self._sum_over_cells(cell_values) / self.cells_around

    @cached_property
    def into_number(self) -> Scatter:
        """How the cells' tensors are summed, for a form with no argument."""
        return Scatter(np.zeros((len(self.cell_nodes), 1), int), 1)

    @cached_property
    def into_nodes(self) -> Scatter:
        """The same with one argument."""
        return Scatter(self.cell_nodes, self.local_size)

    @cached_property
    def side_by_side(self) -> Scatter:
        """With two, if each cell's matrix is kept apart."""
        cells, size = len(self.cell_nodes), self.element.dim**2
        return Scatter(np.arange(cells * size).reshape(cells, size), cells * size)

    @cached_property
    def sparsity(self) -> Sparsity:
        """With two, into a local matrix."""
        return Sparsity(self.cell_nodes[:, :, None], self.cell_nodes[:, None], self.local_size)

    @cached_property
    def points(self) -> Array:
        """The owned nodes; those on a periodic side are given on the lower one."""
        points = np.empty((self.local_size, self.domain.dimension))
        points[self.cell_nodes] = self.cell_points()
        return self.domain.wrap(points[: self.size])

    def cell_points(self) -> Array:
        """The unwrapped nodes of each cell: (cells, nodes, dimension)."""
        return self.mesh.push_forward(self.element.points)

    @cached_property
    def keys(self) -> Indices:
        """A number for each owned node that does not depend on the ranks.

        It is the largest (cell number × nodes per cell + place in the cell) that names the node.
        """
        names = self.mesh.cell_numbers[:, None] * self.element.dim + np.arange(self.element.dim)
        keys = np.zeros(self.size + self.layout.num_ghosts, dtype=np.int64)
        np.maximum.at(keys, self.cell_nodes.ravel(), names.ravel())
        owners = self.layout.owners
        parcels = [
            (self.layout.ghosts[owners == rank], keys[self.size :][owners == rank])
            for rank in range(self.comm.size)
        ]
        for nodes, proposed in self.comm.alltoall(parcels):
            np.maximum.at(keys, nodes - self.layout.local_range[0], proposed)
        return keys[: self.size]

    def global_numbers(self, local: Indices) -> Indices:
        return np.r_[np.arange(*self.layout.local_range), self._ghosts][local]

    def to_owners(
        self, rows: Indices, columns: Indices, table: Array
    ) -> tuple[Indices, Indices, Array]:
        """Sum each pair's row of the table on the owner of its first node. It needs `stars`."""
        first, second = self.global_numbers(rows), self.global_numbers(columns)
        ranks = self._owners(first)
        parcels = [
            [x[ranks == rank] for x in (first, second, table)] for rank in range(self.comm.size)
        ]
        first, second, table = map(np.concatenate, zip(*self.comm.alltoall(parcels), strict=True))
        pairs, places = np.unique(first * self.dofs + second, return_inverse=True)
        sums = np.column_stack([np.bincount(places, column, len(pairs)) for column in table.T])
        known = self.global_numbers(np.arange(self.local_size))
        order = known.argsort()
        rows, columns = (
            order[np.searchsorted(known[order], x)] for x in np.divmod(pairs, self.dofs)
        )
        return rows, columns, sums.astype(float)

    def _owners(self, numbers: Indices) -> Indices:
        return np.searchsorted(self._starts, numbers, side="right") - 1

    def _other_neighbours(self) -> Indices:
        """The nodes that share a cell of another rank with an owned one, and no cell of this."""
        known = np.r_[np.arange(*self.layout.local_range), self.layout.ghosts]
        cells = known[self.cell_nodes[(self.cell_nodes >= self.size).any(axis=1)]]
        parcels = [cells[(self._owners(cells) == r).any(axis=1)] for r in range(self.comm.size)]
        return np.setdiff1d(np.concatenate(self.comm.alltoall(parcels)), known)

    @cached_property
    def cells_around(self) -> Array:
        return self._sum_over_cells(np.ones(self.cell_nodes.shape))

    def _sum_over_cells(self, cell_values: Array) -> Array:
        sums = np.bincount(self.cell_nodes.ravel(), cell_values.ravel(), self.local_size)
        return self.accumulate(sums.astype(float))
