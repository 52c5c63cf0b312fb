"""The figure class. This module imports matplotlib, so it is itself imported only when a figure is made."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A figure that shows in a notebook even when pyplot has never been imported."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=192)
        return image.getvalue(), {"width": round(96 * self.get_figwidth())}
