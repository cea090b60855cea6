"""The weights that each series' regression starts from. `python -m benchmarks.refit` fits them."""

# For the next value, and for a horizon.
START_WEIGHTS = {
    "spread": (1.2, 0.7),
    "daily": (0.8, 1.0),
    "weekly": (0.8, 0.8),
    "last": (0.2, 0.5),
    "fast": (0.2, 0.7),
    "medium": (0.3, 0.5),
    "slow": (0.0, 0.2),
    "recent_high": (0.1, 0.1),
    "day_high": (0.1, 0.3),
    "surge": (0.4, 0.6),
    "daily_rise": (0.4, 0.6),
    "peak": (0.2, 0.6),
    "usual_high": (0.4, 0.3),
}
