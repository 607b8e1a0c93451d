"""The same discretisation as a Firedrake user would write it: a full-tensor mixed system."""

from typing import Any

import firedrake as fd

SOLVERS: dict[str, dict[str, Any]] = {
    "mumps": {
        "mat_type": "aij",
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 200,
    },
    # The choices of Firedrake's Monge–Ampère demo.
    "fieldsplit": {
        "ksp_type": "gmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_0_fields": "1",
        "pc_fieldsplit_1_fields": "0",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "ilu",
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "gamg",
        "fieldsplit_1_mg_levels_pc_type": "sor",
    },
}


def _monge_ampere(H: Any, u: Any) -> Any:
    return fd.det(H)


def _pucci(H: Any, u: Any) -> Any:
    gap = fd.sqrt((H[0, 0] - H[1, 1]) ** 2 + (H[0, 1] + H[1, 0]) ** 2 + 1e-20)
    return 2 * fd.tr(H) + gap


def _bellman(H: Any, u: Any) -> Any:
    mixed = (H[0, 1] + H[1, 0]) / 2
    second = 2 * H[0, 0] + mixed + H[1, 1] / 2 + u.dx(0)
    third = H[0, 0] / 2 - mixed + 2 * H[1, 1] - u.dx(1) - 2 * u
    return fd.max_value(fd.tr(H) - u, fd.max_value(second, third))


EQUATIONS = {
    "monge_ampere": (_monge_ampere, lambda x: fd.exp(fd.dot(x, x) / 2)),
    "pucci": (_pucci, lambda x: -1 / ((x[0] + 1) ** 2 + (x[1] + 1) ** 2)),
    "bellman": (
        _bellman,
        lambda x: fd.exp(x[0] * x[1]) * fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1]),
    ),
}


def solve(equation: str, mesh: fd.MeshGeometry, solver: str) -> fd.Function:
    """Newton's method with P2 elements, from the solution of a Poisson equation."""
    operator, formula = EQUATIONS[equation]
    exact, d = formula(fd.SpatialCoordinate(mesh)), mesh.geometric_dimension
    f, normal = operator(fd.grad(fd.grad(exact)), exact), fd.FacetNormal(mesh)
    dx, ds = fd.dx(degree=6), fd.ds(degree=6)
    V, S = fd.FunctionSpace(mesh, "CG", 2), fd.TensorFunctionSpace(mesh, "CG", 2)
    state = fd.Function(V * S)

    def hessian_equation(u: Any, H: Any, phi: Any) -> Any:
        inside = fd.inner(H, phi) + fd.dot(fd.grad(u), fd.div(phi))
        return inside * dx - fd.dot(fd.grad(u), phi * normal) * ds

    start, hessian, test = fd.Function(V), fd.Function(S), fd.TestFunction(V)
    laplacian = (
        d * f ** (1 / d) if equation == "monge_ampere" else f / (2 if equation == "pucci" else 1)
    )
    poisson = (fd.dot(fd.grad(start), fd.grad(test)) + laplacian * test) * dx
    iterative = {"snes_type": "ksponly", "ksp_type": "cg", "ksp_rtol": 1e-9}
    condition = fd.DirichletBC(V, exact, "on_boundary")
    fd.solve(poisson == 0, start, condition, solver_parameters=iterative | {"pc_type": "gamg"})
    projection = hessian_equation(start, hessian, fd.TestFunction(S))
    fd.solve(projection == 0, hessian, solver_parameters=iterative | {"pc_type": "jacobi"})
    state.sub(0).assign(start)
    state.sub(1).assign(hessian)

    (u, H), (psi, phi) = fd.split(state), fd.TestFunctions(state.function_space())
    residual = hessian_equation(u, H, phi) - (operator(H, u) - f) * psi * dx
    condition = fd.DirichletBC(state.function_space().sub(0), exact, "on_boundary")
    fd.solve(
        residual == 0, state, condition, solver_parameters=SOLVERS[solver] | {"snes_rtol": 1e-8}
    )
    return state.subfunctions[0]


def poisson(mesh: fd.MeshGeometry) -> fd.Function:
    """The floor for any solve: degree 2, by CG and GAMG to 1e-8."""
    V, exact = (
        fd.FunctionSpace(mesh, "CG", 2),
        EQUATIONS["monge_ampere"][1](fd.SpatialCoordinate(mesh)),
    )
    u, test = fd.Function(V), fd.TestFunction(V)
    left = fd.dot(fd.grad(fd.TrialFunction(V)), fd.grad(test)) * fd.dx
    right = -fd.div(fd.grad(exact)) * test * fd.dx(degree=6)
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
    fd.solve(left == right, u, fd.DirichletBC(V, exact, "on_boundary"), solver_parameters=options)
    return u


def l2_error(equation: str, u: fd.Function) -> float:
    exact = EQUATIONS[equation][1](fd.SpatialCoordinate(u.function_space().mesh()))
    return float(fd.assemble((u - exact) ** 2 * fd.dx(degree=6)) ** 0.5)
