"""The function spaces and the quadrature rule of a discretisation, and arrays of values on them.

An array over nodes, cells or quadrature points has a row for each one that this rank owns, unless
it is said to include the halo: the copies of other ranks' cells and nodes that border on those. A
symmetric matrix is kept as its stored entries, which are its upper triangle, row by row.
"""

import math
from functools import cached_property

import firedrake as fd
import numpy as np
from finat.quadrature import make_quadrature
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from fnlsolve.backend.assembly import UFLExpression, frozen, interpolation
from fnlsolve.backend.buffers import with_untouched_layout
from fnlsolve.backend.parallel import largest, smallest, total
from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.variables import pack, unpack

# By dimension. Beyond these, compiling the kernels takes many minutes, and rounding errors in the
# Hessian exceed what the degree gains.
HIGHEST_DEGREE = {1: 20, 2: 12, 3: 7}
# From this degree on the rows are so full that an incomplete factorisation costs more than a whole
# one, up to so many unknowns by dimension.
DENSE_DEGREE, DENSE_UNTIL = 4, {1: np.inf, 2: 500_000, 3: 80_000}
# The values of these elements need no geometry.
LAGRANGE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
NODAL = (*LAGRANGE, "Quadrature")
# The results of _basis_at_nodes, by the two elements.
_bases: dict[object, np.ndarray] = {}


def require_degree(degree: int, dimension: int) -> None:
    """Raise ProblemError if the degree is above the highest that is supported in this dimension."""
    if degree > HIGHEST_DEGREE[dimension]:
        raise ProblemError(
            f"The highest degree in {dimension}D is {HIGHEST_DEGREE[dimension]}, not {degree}. "
            "Use a finer mesh for more accuracy."
        )


def require_mesh(mesh: fd.MeshGeometry, dimension: int) -> None:
    """Raise ProblemError unless this is a Firedrake mesh of a supported kind and this dimension."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise ProblemError(
            f"mesh must be a Firedrake mesh, not a {type(mesh).__name__}. "
            "To use a file, call fnlsolve.read_mesh(path)."
        )
    is_hexahedral = mesh.topological_dimension == 3 and not mesh.ufl_cell().is_simplex
    if mesh.extruded or is_hexahedral or mesh.topological_dimension != mesh.geometric_dimension:
        raise ProblemError(
            "Hexahedra, extruded meshes, and curves or surfaces in a space of higher dimension are "
            "not supported. Use intervals, triangles, quadrilaterals or tetrahedra."
        )
    if mesh.geometric_dimension != dimension:
        raise ProblemError(
            f"The problem has dimension {dimension}, but the mesh has dimension "
            f"{mesh.geometric_dimension}. Write it with variables({mesh.geometric_dimension})."
        )


def bounding_box(mesh: fd.MeshGeometry) -> np.ndarray:
    """The least and the greatest coordinate of the whole mesh's nodes, as a row for each axis."""
    axes = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
    return np.array([[smallest(mesh.comm, axis), largest(mesh.comm, axis)] for axis in axes])


def vector_space(space: fd.FunctionSpace, size: int) -> fd.FunctionSpace:
    """The space of vectors with ``size`` components, each of which is in the given scalar space."""
    # Making a space takes longer than a time step on a small mesh, so they are kept.
    kept = vars(space).setdefault("_fnlsolve_vector_spaces", {})
    if size not in kept:
        vectors = fd.VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=size)
        kept[size] = with_untouched_layout(vectors)
    return kept[size]


def sample(space: fd.FunctionSpace, expressions: list[UFLExpression]) -> np.ndarray:
    """The values of UFL scalars at the nodes of a scalar space, as (node, expression)."""
    values = fd.Function(vector_space(space, len(expressions)))
    interpolation(fd.as_vector(expressions), values)()
    return values.dat.data_ro.reshape(-1, len(expressions))


def resampled(function: UFLExpression, space: fd.FunctionSpace) -> np.ndarray:
    """The values of a Function or a UFL expression at the nodes of a space on the same mesh.

    Args:
        function: What to evaluate. A Function of a nodal element needs no kernel.
        space: A scalar space.

    Returns:
        An array with a row for each node, and then the shape of the function's values.
    """
    source = function.function_space() if isinstance(function, fd.Function) else None
    basis = None if source is None else _basis_at_nodes(source, space)
    if source is None or basis is None:
        columns = sample(space, list(function) if function.ufl_shape else [function])
        return columns if function.ufl_shape else columns[:, 0]
    known = function.dat.data_ro_with_halos.reshape(-1, source.value_size)
    nodes, targets = source.cell_node_map().values, space.cell_node_map().values
    result = np.empty((space.dof_dset.total_size, source.value_size))
    for column, values in zip(result.T, known.T, strict=True):
        column[targets] = values.take(nodes) @ basis
    return result[: space.dof_dset.size].reshape(-1, *function.ufl_shape)


def _basis_at_nodes(source: fd.FunctionSpace, target: fd.FunctionSpace) -> np.ndarray | None:
    """The source's basis at the target's nodes in a cell, as (basis function, node).

    It is None unless it is the same in every cell. A kernel that interpolated between the two
    spaces would take half a second to compile.
    """
    key = source.ufl_element(), target.ufl_element()
    if key not in _bases and all(element.family() in NODAL for element in key):
        functionals = target.finat_element.fiat_equivalent.dual_basis()
        points = [point for node in functionals for point in node.get_point_dict()]
        if len(points) == len(functionals):
            table = reference_basis(source, np.array(points))
            # A node on a facet must lie on it exactly.
            _bases[key] = np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)
    return _bases.get(key)


def reference_basis(space: fd.FunctionSpace, points: np.ndarray) -> np.ndarray:
    """A space's scalar basis at points of the reference cell, as (basis function, point)."""
    scalar = getattr(space.finat_element, "base_element", space.finat_element)
    return scalar.fiat_equivalent.tabulate(0, points)[(0,) * points.shape[1]]


def node_positions(space: fd.FunctionSpace) -> np.ndarray:
    """The coordinates of the nodes of a scalar space, as (node, axis)."""
    return resampled(space.mesh().coordinates, space)


def boundary_nodes(space: fd.FunctionSpace, tags: tuple[int, ...] = ()) -> np.ndarray:
    """The indices of this rank's nodes on the tagged facets, or with no tags on the boundary."""
    if not tags and not total(space.comm, space.mesh().exterior_facets.set.size):
        return np.empty(0, dtype=int)  # Firedrake would log that there is none.
    nodes = fd.DirichletBC(space, 0, tags or "on_boundary").nodes
    return nodes[nodes < space.dof_dset.size]


def global_numbers(space: fd.FunctionSpace) -> np.ndarray:
    """The number of each node among those of all ranks, as (cell, node), with the halo's cells.

    Rank 0 numbers its own nodes first, then rank 1, and so on.
    """
    return space.dof_dset.lgmap.indices[space.cell_node_map().values_with_halo]


def nearest(
    candidates: np.ndarray, points: np.ndarray, within: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Find the nearest candidate to each point, without communication.

    Args:
        candidates: Their coordinates, as (candidate, axis).
        points: Their coordinates, as (point, axis).
        within: The distance beyond which no candidate is sought.

    Returns:
        For each point, the distance to the nearest candidate and that candidate's row. If none is
        within reach, these are infinity and the number of candidates.
    """
    # Loaded kernels make the processor flush tiny numbers to zero, and then building a balanced
    # tree on points with equal coordinates overflows the stack.
    return KDTree(candidates, balanced_tree=False).query(points, distance_upper_bound=within)


class Quadrature:
    """A quadrature rule on every cell of a mesh.

    Its degree is given, because UFL's own estimate for a non-polynomial F can be huge.

    Args:
        mesh: The mesh.
        degree: The degree of the polynomials that the rule integrates exactly.

    Attributes:
        space: The space whose nodes are the quadrature points.
        points_per_cell: The number of points in each cell.
        dx, ds, dS: UFL's measures of this degree, on cells, boundary facets and interior facets.
    """

    def __init__(self, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh, self.degree, self.comm = mesh, degree, mesh.comm
        element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        self.space = with_untouched_layout(fd.FunctionSpace(mesh, element))
        self.points_per_cell = self.space.finat_element.space_dimension()
        self.dx, self.ds, self.dS = (m(domain=mesh, degree=degree) for m in (fd.dx, fd.ds, fd.dS))

    @cached_property
    def points(self) -> np.ndarray:
        """The coordinates of the quadrature points, as (point, axis)."""
        return node_positions(self.space)

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each point. Those of a cell sum to its volume."""
        if not self.mesh.is_piecewise_linear_simplex_domain():
            return fd.assemble(fd.TestFunction(self.space) * self.dx).dat.data_ro
        # On affine cells that needs no kernel.
        corners = _corners(self.mesh)
        scales = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        points = self.space.cell_node_map().values
        weights = np.empty(points.size)
        weights[points] = np.outer(
            scales, make_quadrature(self.space.finat_element.cell, self.degree).weights
        )
        return frozen(weights)

    def integrate(self, values: np.ndarray) -> float:
        """The integral over the whole mesh of a constant, or of values at the points."""
        return total(self.comm, self.weights @ values if np.ndim(values) else self.weights * values)

    def mean(self, values: np.ndarray) -> float:
        """The mean over the whole mesh of a constant, or of values at the points."""
        return self.integrate(values) / self._volume

    @cached_property
    def _volume(self) -> float:
        return total(self.comm, self.weights)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Reshape values at the points to (cell, point, ...), in the order of DG0's nodes."""
        return values.reshape(-1, self.points_per_cell, *values.shape[1:])


class Spaces:
    """The Lagrange space of U on a mesh, the spaces that go with it, and a quadrature rule.

    Args:
        mesh: The mesh.
        degree: The polynomial degree of U.

    Attributes:
        dimension: The dimension d of the mesh.
        entries: The number of stored entries of a symmetric d × d matrix.
        scalar: The continuous Lagrange space of U.
        cells: The space of functions that are constant on each cell.
        symmetric: The space with the stored entries of a symmetric matrix at each node of U.
        quadrature: The rule with which the equation is integrated.
        owned: The number of nodes of U that this rank owns.
        dofs: The number of nodes of U on all ranks.
        box: The ``bounding_box`` of the mesh.
        diameter: The length of the diagonal of that box.

    Raises:
        ProblemError: The degree is above the highest that is supported.
    """

    def __init__(self, mesh: fd.MeshGeometry, degree: int) -> None:
        require_degree(degree, mesh.geometric_dimension)
        self.mesh, self.degree, self.comm = mesh, degree, mesh.comm
        self.dimension = d = mesh.geometric_dimension
        self.entries = d * (d + 1) // 2
        self.scalar = fd.FunctionSpace(mesh, "CG", degree)
        self.cells = fd.FunctionSpace(mesh, "DG", 0)
        self.symmetric = vector_space(self.scalar, self.entries)
        # With fewer points, rough data lose mass and Newton is slower. Tetrahedra have enough.
        self.quadrature = Quadrature(mesh, 2 * degree + (1 if d == 3 else 2))
        self.owned, self.dofs = self.scalar.dof_dset.size, self.scalar.dim()
        self.box = bounding_box(mesh)
        self.diameter = float(np.linalg.norm(self.box[:, 1] - self.box[:, 0]))

    @property
    def favour_factorising(self) -> bool:
        """Whether a whole factorisation on this space is cheaper than an incomplete one."""
        return self.degree >= DENSE_DEGREE and self.dofs <= DENSE_UNTIL[self.dimension]

    @cached_property
    def own(self) -> slice:
        """Where this rank's nodes lie among those of all ranks."""
        return slice(*self.scalar.dof_dset.layout_vec.getOwnershipRange())

    def diagonal(self, values: np.ndarray | float = 1.0) -> csr_array:
        """This rank's rows of the diagonal matrix that has these values at its nodes."""
        rows = np.arange(self.owned + 1)
        entries = values + np.zeros(self.owned), self.own.start + rows[:-1], rows
        return csr_array(entries, (self.owned, self.dofs))

    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates of the nodes of U, as (node, axis)."""
        return node_positions(self.scalar)

    @cached_property
    def cell_size(self) -> fd.Function:
        """The size (d! |K|)^(1/d) of each cell K: the length of a right-angled simplex's legs."""
        rule, d, size = self.quadrature, self.dimension, fd.Function(self.cells)
        volumes = rule.by_cell(rule.weights).sum(axis=1)
        size.dat.data_wo[:] = (math.factorial(d) * volumes) ** (1 / d)
        return size

    @cached_property
    def node_spacing(self) -> np.ndarray:
        """Each cell's extent along each axis, divided by the degree, as (cell, axis)."""
        return np.ptp(_corners(self.mesh).transpose(1, 0, 2).copy(), axis=0) / self.degree

    @cached_property
    def tensor(self) -> fd.FunctionSpace:
        """The space with a full d × d matrix at each node of U."""
        return fd.TensorFunctionSpace(self.mesh, self.scalar.ufl_element())

    def function_of(self, values: np.ndarray) -> fd.Function:
        """A new Function named "u", with a copy of these values at the nodes."""
        u = fd.Function(self.scalar, name="u")
        u.dat.data_wo[:] = values
        return u

    def hessian_function(self, entries: np.ndarray) -> fd.Function:
        """A d × d Function, from the stored entries of a symmetric matrix at each node."""
        hessian = fd.Function(self.tensor, name="hessian")
        values = entries[:, np.ravel(unpack(range(self.entries)))]
        hessian.dat.data_wo[:] = values.reshape(hessian.dat.data_ro.shape)
        return hessian

    def by_stored_entries(self, by_matrices: np.ndarray) -> np.ndarray:
        """A derivative by the d × d values at each node, as one by the stored entries."""
        # Each stored entry stands for one or two of the d × d.
        stored = np.eye(self.entries)[np.ravel(unpack(range(self.entries)))]
        return by_matrices.reshape(self.owned, len(stored)) @ stored

    def stored_entries(self, matrices: np.ndarray) -> np.ndarray:
        """The stored entries of a symmetric d × d matrix at each node, as (node, entry)."""
        d = self.dimension
        return np.stack(pack(np.moveaxis(matrices.reshape(-1, d, d), 0, -1)), axis=1)

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """Arrange values at the nodes of U as (cell, node of the cell). All ranks must call it."""
        return self.with_halo(values[:, None])[self.scalar.cell_node_map().values, 0]

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Append the halo's rows to an array of (node of U, column). All ranks must call it."""
        if self.comm.size == 1:
            return values.astype(float)
        function = fd.Function(vector_space(self.scalar, values.shape[1]))
        function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
        return function.dat.data_ro_with_halos.reshape(-1, values.shape[1])


def _corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """The coordinates of the corners of the cells, as (cell, corner, axis)."""
    position = mesh.coordinates
    if position.ufl_element().degree() > 1:
        return on_lattice(mesh, [position], 1)[1]
    points = position.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points.take(position.cell_node_map().values, 0)


def on_lattice(
    mesh: fd.MeshGeometry, fields: list[UFLExpression], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate fields at equally spaced points in every cell.

    Args:
        mesh: The mesh.
        fields: Scalar or vector Functions or UFL expressions on it.
        degree: The number of intervals into which the points divide each edge.

    Returns:
        The points in the reference cell, as (point, axis), and the values, as (cell, point,
        component). The components of the fields follow one another.
    """
    space = fd.FunctionSpace(mesh, broken_family(mesh), degree, variant="equispaced")
    lattice = np.array(space.finat_element.dual_basis[1].points)
    columns = [resampled(field, space) for field in fields]
    return lattice, np.column_stack(columns)[space.cell_node_map().values]


def broken_family(mesh: fd.MeshGeometry) -> str:
    """The name of the discontinuous Lagrange elements on this mesh's cells."""
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"
