"""Where the manual's pictures come from, and how they are kept."""

import io
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent
DATA = DOCS.parent.parent / "shared" / "data"
_DOTS_PER_INCH, _WIDEST = 100, 1600


def keep(picture, name: str) -> None:
    """Write a Figure, an Axes or an image file to docs/images, in 256 colours to keep it small."""
    from PIL import Image

    if not isinstance(picture, Path):
        figure, picture = picture.figure, io.BytesIO()
        figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight")
    with Image.open(picture) as opened:
        image = opened.convert("RGB")
    image.thumbnail((_WIDEST, _WIDEST), Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        DOCS / "images" / name, optimize=True
    )
