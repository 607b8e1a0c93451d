"""The function spaces and the quadrature rule of a discretisation."""

import math
from functools import cached_property

import firedrake as fd
import numpy as np
from finat.quadrature import make_quadrature
from firedrake.petsc import PETSc
from scipy.spatial import KDTree

from fnlsolve.backend.assembly import UFLExpression, frozen, interpolation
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
_bases: dict[object, np.ndarray] = {}


def require_degree(degree: int, dimension: int) -> None:
    if degree > HIGHEST_DEGREE[dimension]:
        raise ProblemError(
            f"The highest degree in {dimension}D is {HIGHEST_DEGREE[dimension]}, not {degree}. "
            "Use a finer mesh for more accuracy."
        )


def require_mesh(mesh: fd.MeshGeometry, dimension: int) -> None:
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
    """One row (low, high) an axis."""
    axes = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
    return np.array([[smallest(mesh.comm, axis), largest(mesh.comm, axis)] for axis in axes])


def vector_space(space: fd.FunctionSpace, size: int) -> fd.FunctionSpace:
    # Making a space takes longer than a time step on a small mesh, so they are kept.
    kept = vars(space).setdefault("_fnlsolve_vector_spaces", {})
    if size not in kept:
        kept[size] = _lean(fd.VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=size))
    return kept[size]


def _lean(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """PyOP2 keeps a whole vector a space, just for its sizes. Untouched, it takes no memory."""
    dofs = space.dof_dset
    if "layout_vec" not in vars(dofs):
        blank = np.empty(dofs.size * dofs.cdim)
        dofs.layout_vec = PETSc.Vec().createWithArray(blank, bsize=dofs.cdim, comm=dofs.comm)
    return space


def sample(space: fd.FunctionSpace, expressions: list[UFLExpression]) -> np.ndarray:
    """UFL scalars at the nodes of a space that this rank owns, one column each."""
    values = fd.Function(vector_space(space, len(expressions)))
    interpolation(fd.as_vector(expressions), values)()
    return values.dat.data_ro.reshape(-1, len(expressions))


def resampled(function: UFLExpression, space: fd.FunctionSpace) -> np.ndarray:
    """A Function or an expression at this rank's nodes of a scalar space on its mesh."""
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
    """(node of the source, node of the target), if that is the same on every cell.

    A kernel for the same would take half a second to compile.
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
    """(node, point), for points of the reference cell."""
    scalar = getattr(space.finat_element, "base_element", space.finat_element)
    return scalar.fiat_equivalent.tabulate(0, points)[(0,) * points.shape[1]]


def node_positions(space: fd.FunctionSpace) -> np.ndarray:
    return resampled(space.mesh().coordinates, space)


def boundary_nodes(space: fd.FunctionSpace, tags: tuple[int, ...] = ()) -> np.ndarray:
    """This rank's own, on the tagged parts or on the whole boundary."""
    if not tags and not total(space.comm, space.mesh().exterior_facets.set.size):
        return np.empty(0, dtype=int)  # Firedrake would log that there is none.
    nodes = fd.DirichletBC(space, 0, tags or "on_boundary").nodes
    return nodes[nodes < space.dof_dset.size]


def global_numbers(space: fd.FunctionSpace) -> np.ndarray:
    """(cell, node), for this rank's cells and its halo. Ranks number their nodes in turn."""
    return space.dof_dset.lgmap.indices[space.cell_node_map().values_with_halo]


def nearest(
    candidates: np.ndarray, points: np.ndarray, within: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the distance to the nearest candidate and that candidate's row."""
    # Loaded kernels make the processor flush tiny numbers to zero, and then building a balanced
    # tree on points with equal coordinates overflows the stack.
    return KDTree(candidates, balanced_tree=False).query(points, distance_upper_bound=within)


class Quadrature:
    """A rule of chosen degree: UFL's own estimate for a non-polynomial F can be huge."""

    def __init__(self, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh, self.degree, self.comm = mesh, degree, mesh.comm
        element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        self.space = _lean(fd.FunctionSpace(mesh, element))
        self.points_per_cell = self.space.finat_element.space_dimension()
        self.dx, self.ds, self.dS = (m(domain=mesh, degree=degree) for m in (fd.dx, fd.ds, fd.dS))

    @cached_property
    def points(self) -> np.ndarray:
        return node_positions(self.space)

    @cached_property
    def weights(self) -> np.ndarray:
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
        return total(self.comm, self.weights @ values if np.ndim(values) else self.weights * values)

    def mean(self, values: np.ndarray) -> float:
        return self.integrate(values) / self._volume

    @cached_property
    def _volume(self) -> float:
        return total(self.comm, self.weights)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Reshape values at the points to (cell, point, ...), in the order of DG0's nodes."""
        return values.reshape(-1, self.points_per_cell, *values.shape[1:])


class Spaces:
    """The Lagrange space of U on a mesh, the spaces that go with it, and a quadrature rule."""

    def __init__(self, mesh: fd.MeshGeometry, degree: int) -> None:
        require_degree(degree, mesh.geometric_dimension)
        self.mesh, self.degree, self.comm = mesh, degree, mesh.comm
        self.dimension = d = mesh.geometric_dimension
        self.entries = d * (d + 1) // 2
        self.scalar = fd.FunctionSpace(mesh, "CG", degree)
        self.cells = fd.FunctionSpace(mesh, "DG", 0)
        # A symmetric matrix at each node, by its stored entries.
        self.symmetric = vector_space(self.scalar, self.entries)
        # With fewer points, rough data lose mass and Newton is slower. Tetrahedra have enough.
        self.quadrature = Quadrature(mesh, 2 * degree + (1 if d == 3 else 2))
        self.owned, self.dofs = self.scalar.dof_dset.size, self.scalar.dim()
        self.box = bounding_box(mesh)
        self.diameter = float(np.linalg.norm(self.box[:, 1] - self.box[:, 0]))

    @property
    def favour_factorising(self) -> bool:
        return self.degree >= DENSE_DEGREE and self.dofs <= DENSE_UNTIL[self.dimension]

    @cached_property
    def nodes(self) -> np.ndarray:
        return node_positions(self.scalar)

    @cached_property
    def cell_size(self) -> fd.Function:
        """(d! |K|)^(1/d), which for a right-angled simplex is the length of its legs."""
        rule, d, size = self.quadrature, self.dimension, fd.Function(self.cells)
        size.dat.data_wo[:] = (math.factorial(d) * rule.by_cell(rule.weights).sum(axis=1)) ** (
            1 / d
        )
        return size

    @cached_property
    def node_spacing(self) -> np.ndarray:
        """(cell, axis): each cell's extent along the axis, over the degree."""
        return np.ptp(_corners(self.mesh).transpose(1, 0, 2).copy(), axis=0) / self.degree

    @cached_property
    def tensor(self) -> fd.FunctionSpace:
        return fd.TensorFunctionSpace(self.mesh, self.scalar.ufl_element())

    def function_of(self, values: np.ndarray) -> fd.Function:
        u = fd.Function(self.scalar, name="u")
        u.dat.data_wo[:] = values
        return u

    def hessian_function(self, entries: np.ndarray) -> fd.Function:
        """A d × d Function, from the stored entries of a symmetric matrix at each node."""
        hessian = fd.Function(self.tensor, name="hessian")
        values = entries[:, np.ravel(unpack(range(self.entries)))]
        hessian.dat.data_wo[:] = values.reshape(hessian.dat.data_ro.shape)
        return hessian

    def stored_entries(self, matrices: np.ndarray) -> np.ndarray:
        """(node, entry): the stored entries of a symmetric d × d matrix at each node."""
        d = self.dimension
        return np.stack(pack(np.moveaxis(matrices.reshape(-1, d, d), 0, -1)), axis=1)

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """(cell, its node), from values at the nodes."""
        return self.with_halo(values[:, None])[self.scalar.cell_node_map().values, 0]

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Rows of values at this rank's nodes, and then at those of its halo."""
        if self.comm.size == 1:
            return values.astype(float)
        function = fd.Function(vector_space(self.scalar, values.shape[1]))
        function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
        return function.dat.data_ro_with_halos.reshape(-1, values.shape[1])


def _corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """(cell, corner, axis), for this rank's own cells."""
    position = mesh.coordinates
    if position.ufl_element().degree() > 1:
        return on_lattice(mesh, [position], 1)[1]
    points = position.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points.take(position.cell_node_map().values, 0)


def on_lattice(
    mesh: fd.MeshGeometry, fields: list[UFLExpression], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lattice points of the reference cell, and this rank's values as (cell, point, component)."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.FunctionSpace(mesh, family, degree, variant="equispaced")
    lattice = np.array(space.finat_element.dual_basis[1].points)
    columns = [resampled(field, space) for field in fields]
    return lattice, np.column_stack(columns)[space.cell_node_map().values]
