"""Figures that appear in Jupyter with no magic, and with no use of pyplot."""

import base64
import io

from matplotlib.figure import Figure

from fnlsolve.backend.notebook import kernel_shell

# The figures of the running cell that have not been shown yet.
_unshown: list["NotebookFigure"] = []


class NotebookFigure(Figure):
    """A Figure that a notebook shows as a picture."""

    def show_after_cell(self) -> None:
        """In a notebook, show the figure when the cell ends, unless it has been shown by then."""
        if (shell := kernel_shell()) is not None:
            shell.events.register("post_execute", _show_all)  # It is registered only once.
            _unshown.append(self)

    def _repr_mimebundle_(self, **formats: object) -> dict[str, str]:
        if self in _unshown:
            _unshown.remove(self)
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return {"image/png": base64.b64encode(picture.getvalue()).decode()}


def _show_all() -> None:
    from IPython.display import display  # Only a notebook has IPython.

    while _unshown:
        display(_unshown.pop(0))
