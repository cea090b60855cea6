"""What each word in the summary's `flags` column means."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from dxq.settings.question import span_text

FLAGS = {
    "too_many_alarms": "The monitor's levels were exceeded over twice as often as the target "
    "allows. The series jumps in ways that its past does not foretell; a rarer target gives fewer.",
    "too_few_alarms": "The monitor's levels were exceeded less than half as often as the target "
    "allows, as where values are constant, bounded or take few distinct values.",
    "beyond_record": "The record is too short for this target, so do not design for the level. "
    "max_return_period is the longest period that it can carry.",
    "one_burst": "One burst lifts the level over three times as high as the other values would. "
    "If it was an incident, it should not set a level.",
    "drift": "The extremes clearly change over the years, and the level is for their average. "
    "See --trend.",
    "from_shorter": "This duration's own fit crossed that of a shorter one, whose level it took.",
    "not_fitted": "This named method cannot be fitted to the sample.",
    "few_excesses": "The fit rests on fewer than 10 excesses, or block maxima.",
    "far_beyond_max": "The estimate lies over three times as far from the sample's mean as the "
    "most extreme value does.",
    "far_beyond_data": "The target is exceeded less than once in 100 samples of this size.",
    "below_zero": "The estimate or its interval goes below zero, and no value does. If the "
    "quantity cannot be negative, read that as zero.",
    "capped": "Ten or more values tie at the extreme. That is taken for a limit, which robust, "
    "calibrated and the interval never exceed.",
    "lone_extreme": "The most extreme value lies over 20 times as far from the next as all the "
    "others span. Check that it is real: it moves every answer.",
    "small_sample": "The sample has fewer than 100 values.",
    "clustered": "Extremes come in clusters (extremal index below 0.5), as in storms or at the "
    "peak of a daily cycle. Consider --decluster or --folds blocked.",
    "declustered": "Each cluster was counted once. A return period is the mean time between "
    "clusters, and p is still the probability for a single value.",
    "folds_dropped": "Some numbers of folds were left out: their trial level would not be "
    "extreme, or the sample has fewer values than folds.",
    "not_extreme": "The target is too common for cross-validation, so cv1 or cv2 gives the "
    "empirical quantile.",
    "not_validated": "No candidate gave a finite prediction in every fold, or no folds fit the "
    "sample, so this one was not chosen by its score.",
    "no_fit": "No model gave a finite answer, so this is the empirical quantile.",
    "growing": "A file changed while it was read. The next run redoes the unit.",
    "file_failed": "The unit is spread over several files, and a file that failed may hold more "
    "of it.",
    "bad_rows": "Malformed rows were skipped and counted.",
    "reading_assumed": "An encoding, a decimal mark or spreadsheet dates were assumed; the "
    "message says which.",
    "partial_day": "Under 99.5% of the day was observed; see the coverage column.",
    "counted_once": "The same flows came in several files and were counted once.",
    "repeated_flows": "One file holds the same run of flows twice, and both count.",
    "records_lost": "The log says that it lost records (SKIPDATA), so that time is not fitted.",
    "bin_too_fine": "The buckets are shorter than the log can resolve, as with records that each "
    "sum up a minute. The level is then no real rate: use the --bin in the message.",
    "repeated_hour": "Times without a zone fell in the hour that comes twice, and were placed by "
    "their order.",
    "uneven_coverage": "A chosen month is observed under half as often as the average, so the "
    "record does not stand for the whole year or season. Narrow --months.",
    "dry_days_presumed": "Months that list only wet days were counted as wholly observed.",
    "no_quality_flags": "A file lacks NOAA's quality flags, so one false record may decide the "
    "tail.",
    "units_inferred": "The file does not name its units; they were inferred from its values.",
    "units_doubtful": "--units was obeyed although the values speak against it.",
    "beyond_world_record": "A kept rainfall or air temperature lies beyond the world record.",
    "impossible_values": "Negative rain, or a value on a day that its month lacks, was dropped.",
    "repeated_days": "Days given more than once were counted once.",
    "irregular_times": "The times are not evenly spaced, so values per year is an average over "
    "the observed time.",
    "gaps": "Over a tenth of the span is gaps, which do not count as observed time.",
    "overlapping_files": "Two files hold the same times for this unit, and all their values count.",
    "too_common": "A grid cell has no level for this target: the cell has too few values a year, "
    "or the target lies below the largest values, which are all that its stored fit keeps.",
}

# Each flag that a cell can have is a bit of `flags` in levels.nc, so new ones go last.
CELL_FLAGS = (
    *("beyond_record", "far_beyond_max", "few_excesses", "capped", "lone_extreme", "below_zero"),
    *("small_sample", "declustered", "gaps", "from_shorter", "too_common", "one_burst"),
    *("clustered", "far_beyond_data", "drift", "irregular_times", "no_fit"),
)
BITS = {flag: 1 << place for place, flag in enumerate(dict.fromkeys([*CELL_FLAGS, *FLAGS]))}


@cache
def flag_words(bits: int) -> tuple[str, ...]:
    return tuple(flag for flag in FLAGS if bits & BITS[flag])


# The `status` of a cell in levels.nc is its place here, so new ones go last.
CELL_STATUSES = {
    "ok": "The cell has an answer.",
    "empty": "Every value is missing, as where the sea is masked.",
    "dry": "Every value is zero.",
    "constant": "All values are equal, so there is no tail to fit.",
    "too_few": "There are fewer usable values than --min-size.",
    "infinite": "A value is infinite, or beyond ±1e100.",
    "no_trend": "A trend needs 10 nearly complete years, or a slope pooled from other cells.",
    "not_fitted": "No fit could be made; dxq.fit on the cell's own series says why.",
}


def beyond_record_text(row: Mapping[str, Any], period: str) -> str:
    """The warning for a summary row with the flag beyond_record. `period` may be unknown."""
    asked, longest = row["return_period"], row["max_return_period"]
    if not longest:
        return f"The record is too short for p = {row['p']:.12g}: do not design for this level."
    digits = 2 if longest < 0.95 * asked else 4
    asked = span_text(asked, period) if period else f"{asked:,.6g}"
    longest = span_text(longest, period, digits) if period else f"{longest:,.4g}"
    return (
        f"The record is too short for a return period of {asked}: do not design for this level. "
        f"It can carry about {longest} at most."
    )
