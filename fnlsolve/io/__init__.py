"""Read meshes; save, load and export Functions and records."""
