"""Find the parts of a mesh's boundary that a problem's conditions name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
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

# The attribute of a mesh's topology that holds the names of its boundary tags.
_NAMES = "_fnlsolve_boundary_names"
# Gives None for a part that needs a condition. For one that may be left Free it gives the proviso,
# as a clause that may be empty.
FreeProviso = Callable[["BoundaryPart"], str | None]
# Makes a FreeProviso. That is costly, so it is done only for an error message.
Advice = Callable[[], FreeProviso]
_NAME_WITHOUT_FACETS = (
    " Its file has that name, but on no boundary facet. Gmsh drops all tags when it writes format"
    " 2.2 with SaveAll; use format 4.1."
)


def boundary_names(mesh: fd.MeshGeometry) -> dict[str, int]:
    """The tag of each named part of the mesh's boundary."""
    return dict(getattr(mesh.topology, _NAMES, {}))


def name_boundaries(mesh: fd.MeshGeometry, names: Mapping[str, int]) -> None:
    """Give names to the mesh's boundary tags, in place of any that they had."""
    # On the topology, which a mesh with moved coordinates shares.
    setattr(mesh.topology, _NAMES, dict(names))


@dataclass(frozen=True)
class BoundaryPart:
    """A set of boundary facets, chosen by their tags.

    Attributes:
        spaces: The spaces on the mesh.
        tags: The tags. Without any, the part is the whole boundary.
        complement: Whether the part is all the boundary facets that lack these tags.
        named: Whether the user named the tag. Dirichlet values then hold on its inner facets too.
        overridden: A mask of the boundary facets that a region with Dirichlet data has taken over.
    """

    spaces: Spaces
    tags: tuple[int, ...]
    complement: bool = False
    named: bool = False
    overridden: np.ndarray | None = field(default=None, compare=False)

    def integral(self, integrand: UFLExpression) -> fd.Form:
        """The integral over this part."""
        ds = self.spaces.quadrature.ds
        if not self.tags:
            return integrand * ds
        if self.complement:
            return integrand * ds - integrand * ds(self.tags)
        return integrand * ds(self.tags)

    def facets(self, geometry: Geometry) -> np.ndarray:
        """For each facet of ``geometry.boundary``, whether it belongs to this part."""
        belongs = (geometry.boundary_facets_with(self.tags) != self.complement) | (not self.tags)
        return belongs if self.overridden is None else belongs & ~self.overridden

    @cached_property
    def nodes(self) -> np.ndarray:
        """The nodes on this part that this rank owns."""
        V = self.spaces.scalar
        if self.tags and not self.named:
            # A node lies on the part if its basis function has a share of its boundary mass there.
            product = fd.TrialFunction(V) * fd.TestFunction(V)
            here, anywhere = (
                fd.assemble(form, diagonal=True).dat.data_ro
                for form in (self.integral(product), product * self.spaces.quadrature.ds)
            )
            boundary = BoundaryPart(self.spaces, (), complement=True).nodes
            return boundary[here[boundary] > 1e-8 * anywhere[boundary]]
        return boundary_nodes(V, self.tags)


def tag_of(part: int | str, mesh: fd.MeshGeometry) -> int:
    """The tag of a part of the boundary that is given by its name or by its tag.

    Raises:
        ProblemError: The mesh has no such part.
    """
    names, tags = boundary_names(mesh), sorted(map(int, mesh.exterior_facets.unique_markers))
    tag = names.get(part) if isinstance(part, str) else part
    if tag is None or tag not in tags:
        known = _listed(tags, names) or "no tagged boundary; use 'on_boundary' for all of it"
        hint = _NAME_WITHOUT_FACETS if part in names else suggestion(part, names)
        raise ProblemError(f"The mesh has no boundary {part!r}. It has {known}.{hint}")
    return tag


def locate(
    conditions: Mapping[Part, Condition],
    spaces: Spaces,
    is_implied: bool,
    advice: Advice,
    is_covered: Callable[[BoundaryPart], bool],
) -> list[tuple[BoundaryPart, Condition]]:
    """Pair each condition with its facets, and insist that every facet has exactly one.

    Args:
        conditions: The problem's conditions, by tag, by name, or for ``ELSEWHERE``.
        spaces: The spaces on the mesh.
        is_implied: Whether the condition for the rest of the boundary comes from ``exact``.
        advice: Tells, if conditions are missing, where ``Free`` would do.
        is_covered: Tells whether regions give a part its values, so that it needs no condition.

    Returns:
        The parts with their conditions. The rest of the boundary, if there is any, comes first.

    Raises:
        ProblemError: A facet has no condition or two, or the mesh lacks a part that is named.
    """
    mesh, names = spaces.mesh, boundary_names(spaces.mesh)
    tags = sorted(int(tag) for tag in mesh.exterior_facets.unique_markers)
    by_tag = _by_tag(conditions, mesh, names)
    _require_facets(by_tag, mesh, names)
    located = [
        (BoundaryPart(spaces, (tag,), named=True), condition)
        for tag, condition in by_tag.items()
        if _count(mesh, [tag], inner=True)
    ]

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
        if all_tagged:
            rest = BoundaryPart(spaces, tuple(others))
        else:
            rest = BoundaryPart(spaces, tuple(by_tag), complement=True)
        return [(rest, conditions[ELSEWHERE]), *located]

    if is_covered(BoundaryPart(spaces, tuple(by_tag), complement=True)):
        return located
    hint = _where_free_would_do([t for t in tags if t not in by_tag], spaces, advice())
    if not by_tag:
        raise ProblemError(
            f"The problem has no boundary data. Give Problem dirichlet=, boundary= or exact=.{hint}"
            if not conditions
            else f"The boundary needs a condition too. Give Problem boundary=.{hint}"
        )
    missing = [_listed(others, names), "" if all_tagged else "the untagged facets"]
    raise ProblemError(
        f"There is no boundary condition on {' or on '.join(filter(None, missing))}. Add one to "
        f"the dirichlet or boundary dict; the key 'on_boundary' stands for all the rest.{hint}"
    )


def _by_tag(
    conditions: Mapping[Part, Condition], mesh: fd.MeshGeometry, names: Mapping[str, int]
) -> dict[int, Condition]:
    """The conditions of the parts that the user named, by tag. No facet may have two."""
    by_tag: dict[int, Condition] = {}
    for part, condition in conditions.items():
        if not isinstance(part, int | str):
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
    return by_tag


def _where_free_would_do(tags: list[int], spaces: Spaces, proviso_for: FreeProviso) -> str:
    """Sentences for a message, which say on which of these tags no condition is needed."""
    mesh, by_proviso = spaces.mesh, dict[str | None, list[int]]()
    parts: list[tuple[int, ...]] = [(tag,) for tag in tags if _count(mesh, [tag])]
    whole_boundary = ()
    for part in parts or [whole_boundary]:
        by_proviso.setdefault(proviso_for(BoundaryPart(spaces, part)), []).extend(part)
    return "".join(
        f" fnlsolve.Free() would do on {_listed(free, boundary_names(mesh)) or 'the boundary'}"
        f"{proviso}."
        for proviso, free in by_proviso.items()
        if proviso is not None
    )


def _require_facets(
    by_tag: Mapping[int, Condition], mesh: fd.MeshGeometry, names: Mapping[str, int]
) -> None:
    """Warn or raise if a condition cannot hold on all of its tag, or its tag has no facets."""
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
    """The number of boundary facets with these tags, and if asked of inner ones too."""
    count = count_tagged(mesh, mesh.exterior_facets, tags)
    return count + count_tagged(mesh, mesh.interior_facets, tags) if inner else count


def _listed(tags: list[int], names: Mapping[str, int]) -> str:
    name_of = {tag: name for name, tag in names.items()}
    return ", ".join(f"{name_of[t]!r} (tag {t})" if t in name_of else f"tag {t}" for t in tags)
