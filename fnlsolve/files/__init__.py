"""Reading meshes, and saving, loading and exporting solutions."""
