"""The figure class. This module imports matplotlib, so it is itself imported only when a figure is made."""

import io

from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxsem.report.cells import printable


class NotebookFigure(Figure):
    """A figure that shows in a notebook even when pyplot has never been imported."""

    def draw(self, renderer: RendererBase) -> None:
        # A control character in any text, even one added after the figure was made, would spoil an SVG file.
        for text in self.findobj(Text):
            text.set_text("\n".join(map(printable, text.get_text().split("\n"))))
        super().draw(renderer)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=192)
        return image.getvalue(), {"width": round(96 * self.get_figwidth())}
