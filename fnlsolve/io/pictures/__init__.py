"""Draw Functions and records. ``fnlsolve.plots`` offers these pictures to users."""
