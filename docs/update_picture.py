"""Redraw the README's picture: python -m docs.update_picture USC00040693.dly OUT.png"""

import io
import sys
import tempfile
from dataclasses import replace

from PIL import Image

import dxq
from dxq.report.charts.levels import return_level_chart
from dxq.report.figure import draw
from dxq.report.quantities import format_quantity
from dxq.report.results import UnitResult
from dxq.store.folder import ResultFolder

STATION = "USC00040693"

if len(sys.argv) != 3:
    sys.exit(__doc__)
path, picture = sys.argv[1:]

with tempfile.TemporaryDirectory() as out:
    dxq.run("ghcn", paths=path, out=out, months="11-3", years="1940-2015", return_period=100)
    summary, scores, tails = (
        ResultFolder(out).unit_tables(kind, [STATION]).to_pylist()
        for kind in ("summary", "scores", "tails")
    )
if not tails:
    sys.exit(f"{path} gave no answer for station {STATION}")

unit = UnitResult(summary, scores, tails[0], period="year")
level = format_quantity(unit.targets[0].headline["estimate"], unit.units)
chart = replace(
    return_level_chart(unit),
    title=f"Berkeley, California: the 100-year level of a day's rain is {level}",
    caption=f"November to March, 1940-2015. Data: NOAA GHCN-Daily, station {STATION}.",
)
figure = draw([chart])
figure.set_size_inches(9.6, 5)
drawn = io.BytesIO()
figure.savefig(drawn, dpi=180)
# A palette makes the file a third of the size.
Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(picture)
