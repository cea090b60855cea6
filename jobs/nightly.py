"""Take in new flow logs and print each alarm once: python jobs/nightly.py CONFIG.toml

The alarms printed so far are remembered in the result folder, which must be local.
"""

import sys
from pathlib import Path

import pandas as pd

import dxq

if len(sys.argv) != 2:
    sys.exit(__doc__)

try:
    run = dxq.run(config=sys.argv[1])
except dxq.DxqError as error:
    sys.exit(f"dxq: {error}")

memory = Path(run.out, "printed-alarms.txt")
printed = set(map(int, memory.read_text().split())) if memory.exists() else set()
alarms = pd.read_parquet(Path(run.out, "exceedances")).query("second not in @printed")
if not alarms.empty:
    print(alarms[["unit", "second", "bytes", "level"]].to_string(index=False), flush=True)
    with memory.open("a") as file:
        file.writelines(f"{second}\n" for second in alarms["second"])
sys.exit(run.exit_status)
