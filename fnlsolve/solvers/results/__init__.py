"""What solves and studies return. They call the writers and the plotters."""
