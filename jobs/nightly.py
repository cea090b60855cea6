"""Take in new flow logs and print the latest day's alarms: python jobs/nightly.py CONFIG.toml"""

import sys

import pandas as pd

import dxq

if len(sys.argv) != 2:
    sys.exit(__doc__)

run = dxq.run(config=sys.argv[1])
answered = run.summary.query("status == 'ok'")
if not answered.empty:
    latest = answered["unit"].iloc[-1]
    alarms = pd.read_parquet(f"{run.out}/exceedances/{latest}.parquet")
    print(f"{latest}: {len(alarms)} alarms")
    if not alarms.empty:
        print(alarms[["second", "bytes", "level", "level_from"]].to_string(index=False))
sys.exit(run.exit_status)
