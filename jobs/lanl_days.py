"""All LANL days, and each day's levels in GB: python jobs/lanl_days.py DAYS OUT [SCHEDULER]"""

import sys

import dxq

if len(sys.argv) not in (3, 4):
    sys.exit(__doc__)
days, out, *scheduler = sys.argv[1:]

run = dxq.run("netflow", paths=days, out=out, scheduler=next(iter(scheduler), None), report=True)
answered = run.summary.query("status == 'ok'")
print((answered.pivot(index="unit", columns="selector", values="estimate") / 1e9).round(2))
sys.exit(run.exit_status)
