"""A mesh's geometry, boundary parts, spaces and refinement."""
