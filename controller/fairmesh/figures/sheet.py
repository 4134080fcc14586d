"""A figure on its way to a file: its size, its lettering, and the same bytes for the same input."""

import io
import logging
import math
import re
import string
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from rich.cells import cell_len

from fairmesh.figures.fonts import Fonts
from fairmesh.figures.style import COLUMN_CM, PAGE_CM, SETTINGS, SMALL_PT
from fairmesh.formats.files.output import refuse_overwriting, write_bytes_whole
from fairmesh.formats.files.source import OnNotice
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.text import printable

_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}
_CM_AN_INCH = 2.54
_LONGEST_NAME = 36
ROW_CM = 0.28
"""The least height of a row with a name."""


def check_output(path: Path, inputs: Collection[Path] = ()) -> None:
    """Raises what would stop a figure from being drawn. For the start of long work."""
    if path.suffix[1:].lower() not in _UNDATED:
        raise InputError(f"{path}: a figure's name must end in .svg, .pdf or .png")
    refuse_overwriting(path, inputs)
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot be written: there is no folder {path.parent}")
    require_matplotlib()


def require_matplotlib() -> None:
    for library in ("matplotlib", "fontTools"):
        logging.getLogger(library).setLevel(logging.ERROR)
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise FairmeshError("figures need Matplotlib: pip install 'fairmesh[plots]'") from None


class Sheet:
    """What a drawing function gets. It calls `begin` first, and passes all of a user's text through `name`."""

    figure: Any

    def __init__(self, kind: str, width_cm: float | None) -> None:
        self._kind = kind
        self._width_cm = width_cm
        self._fonts = Fonts()
        self._characters = set(string.printable + "\N{MINUS SIGN}")
        self.spelled_out: set[str] = set()

    def width_cm(self, wide: bool = False) -> float:
        return self._width_cm or (PAGE_CM if wide else COLUMN_CM)

    def begin(self, height_cm: float, wide: bool = False) -> Any:
        from matplotlib.figure import Figure

        self._width_cm = self.width_cm(wide)
        self.figure = Figure(figsize=(self._width_cm / _CM_AN_INCH, height_cm / _CM_AN_INCH), layout="constrained")
        return self.figure

    def name(self, text: str, longest: int = _LONGEST_NAME) -> str:
        """The text as it can be shown. A long one loses its middle, since names tend to differ at their ends."""
        shown = "".join(map(self._drawable, printable(text)))
        if cell_len(shown) > longest:
            kept = max(1, len(shown) * (longest - 1) // cell_len(shown) // 2)
            shown = f"{shown[:kept]}\N{HORIZONTAL ELLIPSIS}{shown[-kept:]}"
        self._characters.update(shown)
        return shown

    def name_rows(self, axes: Any, names: Sequence[str], height_cm: float) -> None:
        """Row 0 is on top. Where not every name fits, every so many are shown."""
        rows = range(0, len(names), max(1, math.ceil(len(names) * ROW_CM / height_cm - 1e-6)))
        axes.set_yticks(rows, [self.name(names[row]) for row in rows], fontsize=SMALL_PT)
        axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
        axes.tick_params(axis="y", length=2)

    def legend(self, handles: Mapping[str, Any]) -> None:
        """Above the panels, in as many columns as fit."""
        labels = [self.name(label, 48) for label in handles]
        for columns in range(len(labels), 0, -1):
            # Matplotlib would drop a label that begins with an underscore.
            legend = self.figure.legend(
                handles.values(), ["-"] * len(labels), loc="outside upper center", ncols=columns
            )
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set(text=label, fontfamily=self._fonts.families)
            if columns == 1 or legend.get_window_extent().width < 0.98 * self.figure.bbox.width:
                return
            legend.remove()

    def settle(self) -> None:
        """Fix the panels' places, for a drawing that goes on to measure them."""
        self._apply_fonts()
        self.figure.draw_without_rendering()
        self.figure.set_layout_engine("none")

    def render(self) -> bytes:
        self._apply_fonts()
        self.figure.savefig(image := io.BytesIO(), format=self._kind, metadata=_UNDATED[self._kind])
        if self._kind != "svg":
            return image.getvalue()
        svg = re.sub(rb"<!DOCTYPE[^>]*>\n", b"", image.getvalue(), count=1)  # it names a host
        return self._fonts.embedded_in(svg, "".join(sorted(self._characters)))

    def _apply_fonts(self) -> None:
        import matplotlib
        from matplotlib.text import Text

        families = matplotlib.rcParams["font.family"] = [*self._fonts.families, "sans-serif"]
        for text in self.figure.findobj(Text):
            text.set_fontfamily(families)

    def _drawable(self, character: str) -> str:
        # An SVG's viewer may have a font that this machine lacks.
        if self._fonts.find(character) or self._kind == "svg":
            return character
        self.spelled_out.add(character)
        return ascii(character)[1:-1]


Drawing = Callable[[Sheet], None]


def save_figure(draw: Drawing, path: Path, width_cm: float | None, on_notice: OnNotice) -> None:
    """The user's matplotlibrc has no say, and Matplotlib's settings are left as they were."""
    check_output(path)
    import matplotlib.style

    with matplotlib.style.context(["default", SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("error", "constrained_layout not applied")
        sheet = Sheet(path.suffix[1:].lower(), width_cm)
        try:
            draw(sheet)
            image = sheet.render()
        except UserWarning:
            raise InputError(f"{path}: the labels leave no room for the figure; give a larger --width") from None
    write_bytes_whole(path, image)
    if sheet.spelled_out:
        some = "".join(sorted(sheet.spelled_out)[:5])
        on_notice(f"no font here has {some}, so such characters are shown as codes; install one, or write SVG")
