"""Take in new flow logs and print each incident once: python jobs/nightly.py CONFIG.toml

The exit status is that of `dxq run`. The result folder must be local.
"""

import json
import sys
from pathlib import Path

import dxq

if len(sys.argv) != 2:
    sys.exit(__doc__)

try:
    run = dxq.run(config=sys.argv[1])
except dxq.DxqError as error:
    sys.exit(f"dxq: {error}")

news = json.loads(Path(run.out, "run.json").read_text())["monitor"]
print(f"{news['new_values']:,} new values, {news['new_incidents']:,} new incidents")
if news["new_rows"]:
    print(run.summary.iloc[news["new_rows"]].to_string(index=False))
sys.exit(run.exit_status)
