"""One sample in, result tables out: `dxq.select` and what a run does per unit."""
