"""RMSE by model and selector: python jobs/simulation_study.py OUT [REPLICATES]"""

import sys

import dxq

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)
out, *replicates = sys.argv[1:]

run = dxq.run("simulate", out=out, replicates=next(iter(replicates), None), report=True)
errors = run.summary.query("candidate_set == 'AB'")
print(errors.pivot(index="model", columns="selector", values="rmse").round(3).to_string())
