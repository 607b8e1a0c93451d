"""Find the parts of a mesh's boundary that a problem's conditions name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from fnlsolve.backend.assembly import UFLExpression
from fnlsolve.backend.parallel import total
from fnlsolve.equations.boundary import Condition, Dirichlet
from fnlsolve.equations.problem import ELSEWHERE, Part
from fnlsolve.errors import ProblemError, suggestion, warn
from fnlsolve.mesh.geometry import Geometry, count_tagged
from fnlsolve.mesh.spaces import Spaces, boundary_nodes

_NAMES = "_fnlsolve_boundary_names"
# Gives, for a part: None if it needs a condition, and else any proviso for leaving it Free.
Advice = Callable[[], Callable[["BoundaryPart"], str | None]]
_NAME_WITHOUT_FACETS = (
    " Its file has that name, but on no boundary facet. Gmsh drops all tags when it writes format"
    " 2.2 with SaveAll; use format 4.1."
)


def boundary_names(mesh: fd.MeshGeometry) -> dict[str, int]:
    return dict(getattr(mesh.topology, _NAMES, {}))


def name_boundaries(mesh: fd.MeshGeometry, names: Mapping[str, int]) -> None:
    # On the topology, which a mesh with moved coordinates shares.
    setattr(mesh.topology, _NAMES, dict(names))


@dataclass(frozen=True)
class BoundaryPart:
    """The facets with these tags or, for the complement, all the other boundary facets."""

    spaces: Spaces
    tags: tuple[int, ...]
    complement: bool = False
    # Dirichlet values for a tag that the user named hold on its inner facets too.
    named: bool = False

    def integral(self, integrand: UFLExpression) -> fd.Form:
        ds = self.spaces.quadrature.ds
        if not self.tags:
            return integrand * ds
        return (
            integrand * ds - integrand * ds(self.tags)
            if self.complement
            else integrand * ds(self.tags)
        )

    def facets(self, geometry: Geometry) -> np.ndarray:
        """A mask on the geometry's boundary facets."""
        return (geometry.boundary_facets_with(self.tags) != self.complement) | (not self.tags)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The nodes on this part that this rank owns."""
        V = self.spaces.scalar
        if self.tags and not self.named:
            product = fd.TrialFunction(V) * fd.TestFunction(V)
            here, anywhere = (
                fd.assemble(form, diagonal=True).dat.data_ro
                for form in (self.integral(product), product * self.spaces.quadrature.ds)
            )
            boundary = BoundaryPart(self.spaces, (), complement=True).nodes
            return boundary[here[boundary] > 1e-8 * anywhere[boundary]]
        return boundary_nodes(V, self.tags)


def tag_of(part: int | str, mesh: fd.MeshGeometry) -> int:
    names, tags = boundary_names(mesh), sorted(map(int, mesh.exterior_facets.unique_markers))
    tag = names.get(part) if isinstance(part, str) else part
    if tag is None or tag not in tags:
        known = _listed(tags, names) or "no tagged boundary; use 'on_boundary' for all of it"
        hint = _NAME_WITHOUT_FACETS if part in names else suggestion(part, names)
        raise ProblemError(f"The mesh has no boundary {part!r}. It has {known}.{hint}")
    return tag


def locate(
    conditions: Mapping[Part, Condition], spaces: Spaces, is_implied: bool, advice: Advice
) -> list[tuple[BoundaryPart, Condition]]:
    """Pair each condition with its facets, and insist that every facet has exactly one.

    ``is_implied`` says that the condition for the rest of the boundary comes from ``exact``.
    """
    mesh, names = spaces.mesh, boundary_names(spaces.mesh)
    tags = sorted(int(tag) for tag in mesh.exterior_facets.unique_markers)
    by_tag: dict[int, Condition] = {}
    for part, condition in conditions.items():
        if part is ELSEWHERE:
            continue
        tag = tag_of(part, mesh)
        if tag in by_tag:
            raise ProblemError(f"Boundary {_listed([tag], names)} has two conditions.")
        by_tag[tag] = condition
    if sum(_count(mesh, [tag]) for tag in by_tag) > _count(mesh, list(by_tag)):
        raise ProblemError(
            f"The boundaries {_listed(list(by_tag), names)} overlap, so some facets have two "
            "conditions."
        )
    located = [
        (BoundaryPart(spaces, (tag,), named=True), condition) for tag, condition in by_tag.items()
    ]

    _require_facets(by_tag, mesh, names)
    located = [(part, c) for part, c in located if _count(mesh, list(part.tags), inner=True)]

    boundary_facets = total(mesh.comm, mesh.exterior_facets.set.size)
    uncovered = boundary_facets - _count(mesh, list(by_tag))
    if not uncovered:
        if ELSEWHERE in conditions and not is_implied and not boundary_facets:
            warn(
                f"The mesh has no boundary, so the condition {conditions[ELSEWHERE]} holds nowhere."
            )
        return located
    others = [tag for tag in tags if tag not in by_tag and _count(mesh, [tag])] if by_tag else []
    all_tagged = _count(mesh, others) == uncovered
    if ELSEWHERE in conditions:
        rest = BoundaryPart(spaces, tuple(others if all_tagged else by_tag), not all_tagged)
        return [(rest, conditions[ELSEWHERE]), *located]
    hint = _where_free_would_do([t for t in tags if t not in by_tag], spaces, advice())
    if not by_tag:
        raise ProblemError(
            f"The problem has no boundary data. Give Problem dirichlet=, boundary= or exact=.{hint}"
        )
    missing = [_listed(others, names), "" if all_tagged else "the untagged facets"]
    raise ProblemError(
        f"There is no boundary condition on {' or on '.join(filter(None, missing))}. Add one to "
        f"the dirichlet or boundary dict; the key 'on_boundary' stands for all the rest.{hint}"
    )


def _where_free_would_do(
    tags: list[int], spaces: Spaces, verdict: Callable[[BoundaryPart], str | None]
) -> str:
    mesh, by_proviso = spaces.mesh, dict[str | None, list[int]]()
    parts: list[tuple[int, ...]] = [(tag,) for tag in tags if _count(mesh, [tag])]
    for part in parts or [()]:
        by_proviso.setdefault(verdict(BoundaryPart(spaces, part)), []).extend(part)
    return "".join(
        f" fnlsolve.Free() would do on {_listed(found, boundary_names(mesh)) or 'the boundary'}"
        f"{proviso}."
        for proviso, found in by_proviso.items()
        if proviso is not None
    )


def _require_facets(
    by_tag: Mapping[int, Condition], mesh: fd.MeshGeometry, names: Mapping[str, int]
) -> None:
    """No condition may be dropped in silence."""
    fixed = [tag for tag, condition in by_tag.items() if isinstance(condition, Dirichlet)]
    for tag, condition in by_tag.items():
        outer, everywhere = _count(mesh, [tag]), _count(mesh, [tag], inner=True)
        name, kind = f"Boundary {_listed([tag], names)}", type(condition).__name__
        if tag not in fixed and everywhere > outer:
            text = f"{name} has facets inside the domain, where a {kind} condition cannot hold."
            if not outer:
                raise ProblemError(f"{text} To make a slit, split the mesh along it.")
            warn(text)
        elif not everywhere:
            text = f"{name} has no facets, so its {kind} condition holds nowhere."
            if tag in fixed and not _count(mesh, fixed, inner=True):
                raise ProblemError(f"{text} Check the mesh's tags.")
            warn(text)


def _count(mesh: fd.MeshGeometry, tags: list[int], inner: bool = False) -> float:
    """The boundary facets with these tags, and if asked the inner ones too."""
    count = count_tagged(mesh, mesh.exterior_facets, tags)
    return count + count_tagged(mesh, mesh.interior_facets, tags) if inner else count


def _listed(tags: list[int], names: Mapping[str, int]) -> str:
    name_of = {tag: name for name, tag in names.items()}
    return ", ".join(f"{name_of[t]!r} (tag {t})" if t in name_of else f"tag {t}" for t in tags)
