"""Take in new flow logs and print the alarms that they add: python jobs/nightly.py CONFIG.toml"""

import json
import sys
from pathlib import Path

import pandas as pd

import dxq

if len(sys.argv) != 2:
    sys.exit(__doc__)

run = dxq.run(config=sys.argv[1])
for day in json.loads(Path(run.out, "run.json").read_text())["updated_alarms"]:
    alarms = pd.read_parquet(Path(run.out, "exceedances", f"{day}.parquet"))
    print(f"{day}: {len(alarms)} alarms")
    print(alarms[["second", "bytes", "level", "level_from"]].to_string(index=False))
sys.exit(run.exit_status)
