"""Map the 100-year level, and list the highest cells: python jobs/rain_map.py GRID OUT"""

import sys

import dxq

if len(sys.argv) != 3:
    sys.exit(__doc__)
grid, out = sys.argv[1:]

run = dxq.run("grid", paths=grid, out=out, return_period=100, report=True)
levels = dxq.load(run.out).levels(return_period=100)
cells = levels[["calibrated", "lower", "upper"]].to_dataframe()
print(cells.nlargest(10, "calibrated").to_string(float_format="{:.4g}".format))
sys.exit(run.exit_status)
