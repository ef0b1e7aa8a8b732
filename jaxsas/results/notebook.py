"""Showing figures in a notebook without pyplot."""

import io
import sys

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    _shown = False

    def _repr_mimebundle_(self, **options: object) -> dict[str, bytes]:
        """IPython calls this whenever it displays the figure, also as a cell's value."""
        self._shown = True
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return {"image/png": picture.getvalue()}


def show_after_cell(figure: NotebookFigure) -> None:
    """In a notebook, display the figure when the cell ends, unless that has happened by then."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    if ipython is None or shell is None or not hasattr(shell, "kernel"):
        return

    def show() -> None:
        shell.events.unregister("post_execute", show)
        if not figure._shown:
            ipython.display.display(figure)

    shell.events.register("post_execute", show)
