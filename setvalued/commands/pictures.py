"""Write a command's figure."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from setvalued.files import FileError
from setvalued.files.output import replacing
from setvalued.muting import muted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")
#: Dots per inch that are enough for print.
PRINT_RESOLUTION = 300


def require_picture_format(flag: str, path: Path | None) -> None:
    """Refuse, before any work, a name that no picture format goes with."""
    if path is not None and path.suffix.lower() not in PLOT_FORMATS:
        raise FileError(f"{flag} {path}: the format is unknown. End the name with .png, .pdf or .svg.")


def save_picture(figure: Figure, path: Path, **options: Any) -> None:
    """Write a figure, whole or not at all."""
    with replacing(path) as draft, muted(UserWarning):  # Matplotlib warns of each character that it lacks.
        figure.savefig(draft, **options)
