"""The 100-year winter rain, wettest stations first: python jobs/winter_sweep.py STATIONS OUT"""

import sys

import dxq

if len(sys.argv) != 3:
    sys.exit(__doc__)
stations, out = sys.argv[1:]

run = dxq.run(
    "ghcn",
    paths=stations,
    out=out,
    months="11-3",
    years="1940-2015",
    return_period=100,
    report=True,
)
levels = run.summary.query("selector == 'calibrated'").sort_values("estimate", ascending=False)
print(levels[["unit", "estimate", "lower", "upper", "units"]].round(1).to_string(index=False))
sys.exit(run.exit_status)
