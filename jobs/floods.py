"""Design floods beside the agencies' figures: python jobs/floods.py PEAKS.csv OUT

The file holds annual maxima, in the columns gauge, flow and a date or year.
"""

import sys

import dxq

if len(sys.argv) != 3:
    sys.exit(__doc__)
peaks, out = sys.argv[1:]

run = dxq.run(
    "series",
    paths=peaks,
    out=out,
    column="flow",
    by="gauge",
    return_period=[10, 50, 100],
    candidates=["gev", "glo", "lp3"],
    report=True,
)
answered = run.summary.query("status == 'ok'")
levels = answered.pivot(index=["unit", "return_period"], columns="selector", values="estimate")
print(levels.reindex(columns=["calibrated", "robust", "gev", "glo", "lp3"]).round(1).to_string())
sys.exit(run.exit_status)
