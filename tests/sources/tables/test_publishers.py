"""Synthetic values in the layouts that agencies, loggers and dashboards write."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from dxq.errors import Ambiguous, InputError

RANDOM = np.random.default_rng(1)
X = RANDOM.lognormal(1, 0.7, 400).round(2).tolist()
DAYS = pd.date_range("1995-11-20", periods=len(X))
HOURS = pd.date_range("1995-12-25", periods=len(X), freq="h")
MONTHS = pd.date_range("1950-03", periods=len(X), freq="MS")
PEAKS = pd.date_range("1620-10", periods=len(X), freq="YS-OCT", unit="s") + pd.to_timedelta(
    RANDOM.integers(0, 365, len(X)), unit="D"
).as_unit("s")
YEARS = pd.date_range("1620", periods=len(X), freq="YS", unit="s")
PER_YEAR = {id(DAYS): 365.25, id(HOURS): 8766, id(MONTHS): 12, id(PEAKS): 1}


def rows(form, times=DAYS, values=X):
    """In `form`, t is the time, x the value, c the same with a comma, and y another number."""
    return "".join(
        form.format(t=t, x=x, c=str(x).replace(".", ","), y=round(i * 0.7 % 5, 1), i=i) + "\n"
        for i, (t, x) in enumerate(zip(times, values, strict=False))
    )


def said(series):
    return "; ".join(series.notes)


EHYD = (
    "Messstelle:   ;Musterbach\nHZB-Nummer:   ;200000\nPegelnullpunkt:\n"
    " gültig seit: ;Höhe [m ü.A.]:\n  01.01.1951  ;410,2\n  01.01.1976  ;410,5\n"
    "Koordinaten:\n gültig seit: ;Länge ;Breite\n  01.01.1951  ;09 52 44 ;47 04 41\n"
    "Exportzeitraum: ;01.01.1951 00:00; bis ;01.01.2020 00:00\nEinheit: ;m³/s\nWerte:\n"
)
RDB = (
    "# made up\n#\nagency_cd\tsite_no\tdatetime\t{0}_00060_00003\t{0}_00060_00003_cd\n"
    "5s\t15s\t20d\t14n\t10s\n"
)
NDBC = "{t:%Y %m %d %H} 50 {i:3} {x:5} 99.0"

# The lines above the rows, a row, the lines below, the times, and any options.
FORMS = {
    "usgs daily": (RDB.format(12), "USGS\t0999\t{t:%F}\t{x}\tA:e", "", DAYS),
    "usgs without flags": (RDB.format(12), "USGS\t0999\t{t:%F}\t{x}", "", DAYS),
    "usgs hourly": (
        "agency_cd\tsite_no\tdatetime\ttz_cd\t1_00065\t1_00065_cd\n5s\t15s\t20d\t6s\t14n\t10s\n",
        "USGS\t0999\t{t:%F %H:%M}\tEST\t{x}\tP",
        "",
        HOURS,
    ),
    "usgs peaks, stripped": (
        "agency_cd\tsite_no\tpeak_dt\tpeak_tm\tpeak_va\tpeak_cd\tgage_ht\tgage_ht_cd\tag_dt\n"
        "5s\t15s\t10d\t6s\t8s\t33s\t8s\t27s\t10d\n",
        "USGS\t0999\t{t:%F}\t\t{x}\t2,5\t{y}",
        "",
        PEAKS,
        {"column": "peak_va"},
    ),
    "ndbc": (
        "#YY  MM DD hh mm WDIR WVHT VIS\n#yr  mo dy hr mn degT m nmi\n",
        NDBC,
        "",
        HOURS,
        {"column": "wvht"},
    ),
    "ndbc 2005": ("YYYY MM DD hh mm WD WVHT VIS\n", NDBC, "", HOURS, {"column": "WVHT"}),
    "ndbc 1990s": ("YY MM DD hh WVHT\n", "{t:%y %m %d %H} {x}", "", HOURS),
    "canada flows": (
        "Daily Discharge (m3/s) (PARAM = 1) and Daily Water Level (m) (PARAM = 2)\n"
        " ID,PARAM,Date,Value,SYM\n",
        "05ZZ001,1,{t:%Y/%m/%d},{x},",
        '\n\nDISCLAIMER\n"Made up, in\ntwo lines, 1 or 2."\n',
        DAYS,
    ),
    "canada by day of year": (
        " ID,PARAM,YEAR,DD,Value,SYM\n",
        "05ZZ001,1,{t:%Y,%-j},{x},B",
        "",
        DAYS,
    ),
    "canada peaks": (
        " ID,PARAM,Year,TIMEZONE,HH:MM,MM--DD,MAX,SYM\n",
        "05ZZ001,1,{t:%Y},MST,10:30,06--12,{x},",
        "",
        YEARS,
    ),
    "canada climate": (
        '"Station Name","MADE UP"\n"Latitude","45.32"\n"Elevation","114.0"\n\n"Legend"\n'
        '"E","Estimated"\n"M","Missing"\n\n'
        '"Date/Time","Year","Month","Day","Rain (mm)","Rain Flag"\n',
        '"{t:%F}","{t:%Y}","{t:%m}","{t:%d}","{x}",""',
        "",
        DAYS,
    ),
    "nrfa daily": (
        "file,timestamp,2020-01-01T10:00:00\nstation,id,99001\ndata,last,1996-12-23\n",
        "{t:%F},{x}",
        "1996-12-24,,M\n",
        DAYS,
    ),
    "nrfa maxima": (
        "[STATION NUMBER]\n99001\n[END]\n[AM Rejected]\n1700,1700\n[END]\n[AM Values]\n",
        "{t:%F} 09:15:00Z,{x:9},{y:9}",
        "[END]\n",
        PEAKS,
        {"column": 2},
    ),
    "nrfa with a list of gaps": (
        "[POT Gaps]\n01 Jan 1970,03 Feb 1970\n[END]\n[POT Values]\n",
        "{t:%d %b %Y}, {x}",
        "[END]",
        DAYS,
    ),
    "met office": (
        "Mustertown\nLocation: 224100E 252100N, Lat 52.139 Lon -4.570, 133 metres amsl\n"
        "Missing data (more than 2 days) is ---.\n   yyyy  mm   tmax    rain     sun\n"
        "              degC      mm   hours\n",
        "   {t:%Y  %-m}   ---   {x}*   {y}#  Provisional",
        "Site Closed\n",
        MONTHS,
        {"column": "rain"},
    ),
    "dwd daily": (
        "STATIONS_ID;MESS_DATUM;QN_6;  RS;eor\n",
        "         44;{t:%Y%m%d};    9;{x:7};eor",
        "\x1a",
        DAYS,
    ),
    "dwd hourly": (
        "STATIONS_ID;MESS_DATUM;QN_8;  R1;eor\n",
        "  44;{t:%Y%m%d%H};  3;{x:7};eor",
        "",
        HOURS,
    ),
    "dwd solar": ("STATIONS_ID;MESS_DATUM;FG;eor\n", "  44;{t:%Y%m%d%H}:56;{x:7};eor", "", HOURS),
    "ehyd": (EHYD, "{t:%d.%m.%Y} 07:00:00   ;{c:>10}   ", "24.12.1996 07:00:00 ;Lücke\n", DAYS),
    "ehyd, spaced": (EHYD.replace(";", " "), "{t:%d.%m.%Y} 07:00:00    {x:>10}", "", DAYS),
    "bavaria": (
        'Quelle:;"Amt"\nOstwert:;693161;Nordwert:;5335716\n\n'
        'Datum;"Abfluss [m³/s]";Mittel;Max;Status\n',
        "{t:%F};{y};{c};Geprueft",
        "",
        DAYS,
        {"column": "Max"},
    ),
    "grdc": (
        "# Title: made up\n# DATA\nYYYY-MM-DD;hh:mm; Value\n",
        "{t:%F};--:--;{x:10}",
        "",
        DAYS,
    ),
    "knmi": (
        "BRON: KNMI\nRH = som (in 0.1 mm)\n\n# STN,YYYYMMDD,   HH,   RH\n\n",
        "  260,{t:%Y%m%d},{t.hour:5},{x:6}",
        "",
        HOURS,
    ),
    "smhi": (
        "Namn;Nummer\nOrt;98210\n\nDatum;Tid (UTC);Vind;Kvalitet;;Info:\n",
        "{t:%F;%T};{x};G",
        "",
        HOURS,
    ),
    "finnish": ("Vuosi,Kk,Pv,Klo,Sade\n", "{t:%Y,%-m,%-d,%H:%M},{x}", "", HOURS),
    "polish": (
        "Rok;Przepływ\n",
        "{t:%Y};{c}",
        "Źródło: zmyślone\n",
        YEARS,
    ),
    "australia": (
        "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall (mm),Quality\n",
        "IDCJAC0009,066062,{t:%Y,%m,%d},{x},Y",
        "",
        DAYS,
    ),
    "nasa": (
        "-BEGIN HEADER-\nMissing: -999\n-END HEADER-\nYEAR,DOY,PRECTOT\n",
        "{t:%Y,%-j},{x}",
        "",
        DAYS,
    ),
    "campbell": (
        '"TOA5","site","CR1000"\n"TIMESTAMP","RECORD","Rain"\n"TS","RN","mm"\n"","","Tot"\n',
        '"{t}",{i},{x}',
        "",
        HOURS,
    ),
    "old logger": ("", "{t:%Y,%-j},{t.hour}00,{x}", "", HOURS),
    "year and day": ("", "{t:%Y %-j} {x}", "", DAYS),
    "year, day and hour": ("", "{t:%Y %-j %-H} {x}", "", HOURS),
    "year to hour": ("", "{t:%Y %-m %-d %-H} {x}", "", HOURS),
    "year and month": ("", "{t:%Y;%-m};{c}", "", MONTHS),
    "day first": ("", "{t:%-d\t%-m\t%Y}\t{x}", "", DAYS),
    "month first": ("", "{t:%-m,%-d,%Y},{x}", "", DAYS),
    "named in any order": ("Tag;Monat;Jahr;Wert\n", "{t:%d;%b;%Y};{c}", "", DAYS),
    "date and hour": ("x,date,hour\n", "{x},{t:%F,%-H}", "", HOURS),
    "date and packed clock": ("date,time,x\n", "{t:%Y%m%d,%H%M},{x}", "", HOURS),
    "clock before date": ("time,x,date\n", "{t:%H:%M},{x},{t:%F}", "", HOURS),
    "one name for date and clock": ("time x\n", "{t:%F %H:%M} {x}", "", HOURS),
    "names with spaces": ("Date          Sea level\n", "{t:%F}    {x}", "", DAYS),
    "hour without minutes": ("time,x\n", "{t:%d.%m.%Y %H},{x}", "", HOURS),
    "intervals": ("MTU,Load\n", "{t:%d.%m.%Y %H:%M} - {t:%d.%m.%Y %H}:59,{x}", "", HOURS),
    "to the second": ("", "{t:%Y %m %d %H %M %S} {x}", "", HOURS),
    "peaks without a header": ("", "{t:%Y,%m,%d},{x}", "", PEAKS),
    "year and day in one": ("date,x\n", "{t:%Y%j},{x}", "", DAYS),
    "names above long units": (
        "Date,Q\n(local),cubic feet\n",
        "{t:%F},{x}",
        "",
        DAYS,
        {"column": "Q"},
    ),
    "a sentence above": ("Daily flows of some river\n", "{t:%F} {x}", "", DAYS),
    "other comments": ("% made up\n% year month x\n", "{t:%Y  %m}  {x}", "", MONTHS),
    "keys and figures about years": (
        "Area,120.5\n400,2\n",
        "{t:%Y},{x}",
        "\nFit\nQ100,55\n",
        YEARS,
    ),
    "parts given": ("a,b,c,x\n", "{t:%-d,%Y,%-m},{x}", "", DAYS, {"time_column": "b,c,a"}),
    "grafana": ('sep=,\n"Time","p99"\n', "{t:%s}000,{x} ms", "", HOURS),
    "prometheus": (
        "# HELP up Time.\n# TYPE up summary\n",
        'up{{job="a"}} {x} {t:%s}',
        "# EOF\n",
        HOURS,
    ),
    "influx": (
        ",result,_start,_time,_value\n",
        ",_result,1995-01-01T00:00:00Z,{t:%FT%TZ},{x}",
        "",
        HOURS,
    ),
    "a title in json": ('{"site": "A"}\ndate,x\n', "{t:%F},{x}", "", DAYS),
    "a long preamble": (
        "Line 7 of the notes, in 2020\n" * 3000 + "date,x\n",
        "{t:%F},{x}",
        "",
        DAYS,
    ),
    "a long comment": ("# a remark\n" * 9000 + "date,x\n", "{t:%F},{x}", "", DAYS),
    "a legend below": (
        "date,x\n",
        "{t:%F},{x}",
        "Итого,9999\n\nCode,Meaning\n1,good\n2,poor\n",
        DAYS,
    ),
    "keys above one column": (
        "Station,7\nHeight,12\n\nvalue\n",
        "{x}",
        "\nEnd of the list\n",
        None,
    ),
    "rows skipped": ("1,2\n3,4\n5,6\nn,x\n", "{i},{x}", "", None, {"skip_rows": 3, "column": "x"}),
    "the first of two tables": (
        "date,x\n",
        "{t:%F},{x}",
        "\nsite,a,b\n" + "A,1,2\n" * 600,
        DAYS,
        {"skip_rows": 0},
    ),
}


def text_of(name):
    above, form, below, times, *_ = FORMS[name]
    return above + rows(form, DAYS if times is None else times) + below


@pytest.mark.parametrize("name", FORMS)
def test_the_values_and_their_rate_are_right(sample_of, name):
    times, *options = FORMS[name][3:]
    series = sample_of(text_of(name), **dict(*options))
    assert series.values.tolist() == X
    assert series.per_period == (None if times is None else PER_YEAR.get(id(times), 1))
    if times is not None and name not in ("grafana", "prometheus"):
        assert series.attributes["last_time"][:10] == str(times[-1])[:10]


def test_reading_loads_no_heavy_library(write):
    paths = [
        write(text_of(name), f"{i}.csv") for i, name in enumerate(FORMS) if not FORMS[name][4:]
    ]
    script = (
        "import sys; from dxq.sources.tables.source import *\n"
        "source = TableSource(TableOptions())\n"
        "for path in sys.argv[1:]:\n"
        " source.merge('u', list(source.read(InputFile(path, 9), 1)), ())\n"
        "print({'numba', 'scipy', 'pyarrow.parquet'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("set()\n", "")


@pytest.mark.parametrize("name", ["usgs daily", "ndbc", "canada climate", "campbell", "nasa"])
def test_joined_downloads_count_once(sample_of, name):
    text = text_of(name)
    series = sample_of(text + text.replace("12_000", "34_000"), **dict(*FORMS[name][4:]))
    assert series.values.tolist() == X and "400 repeated rows" in said(series)


@pytest.mark.parametrize("line", [2, 3, 9, 200, 400])
@pytest.mark.parametrize("damage", ["oops", "2001-01-01,1,2", "2001-0", "2001-01-01,1..2", "a\nb"])
def test_a_damaged_row_is_never_taken_for_the_edge_of_the_table(sample_of, line, damage):
    lines = ["date,x", *rows("{t:%F},{x}").splitlines()]
    lines.insert(line, damage)
    with pytest.raises(InputError, match=f"line {line + 1}:"):
        sample_of("\n".join(lines))


def test_a_row_that_is_cut_short_is_no_note(sample_of):
    with pytest.raises(InputError, match="line 402: expected 3 fields"):
        sample_of("site,date,x\n" + rows("AB12,{t:%F},{x}") + "AB1")


def column(*cells):
    return "date,x\n" + rows("{t:%F},{x}", values=cells)


@pytest.mark.parametrize(
    ("cells", "values", "units", "note"),
    [
        (
            ["900 µs", "3 ms", "1.11 s", "4 ms", "2 mins"],
            [0.9, 3, 1110, 4, 120_000],
            "ms",
            "3 values",
        ),
        (["512 B", "2 KiB", "3 KiB", "1.5 MiB", "0"], [0.5, 2, 3, 1536, 0], "KiB", "converted"),
        (
            ["1.2 Gb/s", "800 Mb/s", "20 Mb/s", "5 kb/s"],
            [1200, 800, 20, 0.005],
            "Mb/s",
            "converted",
        ),
        (["1.2K req/s", "800 req/s", "7 req/s"], [1200, 800, 7], "req/s", "converted"),
        (["900", "1.20 K", "3 Mil", "45"], [900, 1200, 3e6, 45], "", "plain numbers"),
        (["1.5", "2.5 E", "3*", "e4", "5", "6(e)", "7"], [1.5, 2.5, 3, 4, 5, 6, 7], "", "beside 4"),
        (["1.5A", "2.5A", "3.5P", "4.5B"], [1.5, 2.5, 3.5, 4.5], "", "flag"),
        (["<0.1", "< 0.1", "2", "3", "4"], [0.1, 0.1, 2, 3, 4], "", "'<' read as the bound"),
        (["1", ">100", "2"], [1, 100, 2], "", "upper levels may be too low"),
        (["1", "Ice", "MM", "*****", "2"], [1, 2], "", "'Ice', 'MM' was read as a gap"),
    ],
)
def test_what_stands_beside_a_number_is_read(sample_of, cells, values, units, note):
    series = sample_of(column(*cells))
    assert (series.values.tolist(), series.units) == (pytest.approx(values), units)
    assert note in said(series)


@pytest.mark.parametrize("odd", ["1.2 s", "3M", "12 kB", "1-2", "inf", "timeout", "20 °C", "3K"])
def test_no_advice_drops_what_may_be_the_tail(sample_of, odd):
    with pytest.raises(InputError, match="line 402") as error:
        sample_of(column(*X[:-1], 5) + f"1997-01-01,{odd}\n")
    assert "--missing" not in str(error.value)


@pytest.mark.parametrize("odd", [["Ssn"] * 300, ["closed"] * 300, ["<1"] * 250, ["1..2"] * 3])
def test_odd_cells_never_move_the_answer_to_another_column(sample_of, odd):
    lines = (f"{t:%F},{x},{y}\n" for t, x, y in zip(DAYS, odd + X, X, strict=False))
    with pytest.raises(Ambiguous, match="'x', 'y'"):
        sample_of("date,x,y\n" + "".join(lines))


@pytest.mark.parametrize(
    "code", ["-777", "-8888.8", "-5555", "7777", "99.00", "65535", "-1e34", "-4321", "99999.999"]
)
def test_a_code_is_known_by_standing_apart(sample_of, code):
    text = column(*X[:100], code, *X[100:200], code, *X[200:300])
    with pytest.raises(Ambiguous, match=r"line 102: .* \(2 times\) looks like a code") as error:
        sample_of(text)
    told = re.search(r"--missing (\S+)", str(error.value))[1]
    assert sample_of(text, missing=told).values.tolist() == X[:300]
    assert len(sample_of(text, not_missing=told).values) == 302


def test_a_code_that_the_file_declares_is_dropped(sample_of):
    text = column(*X[:300], -999, -999)
    assert sample_of(f"# missing values are -999.000\n{text}").values.tolist() == X[:300]
    with pytest.raises(Ambiguous):
        sample_of(f"# minimum: -999\n{text}")


def test_a_limit_that_recurs_is_kept_with_a_note(sample_of):
    series = sample_of(column(*X[:300], 30_000, 30_000, 30_000))
    assert series.values.max() == 30_000 and "occurs 3 times" in said(series)


def test_the_steps_of_a_counter_leave_out_restarts_and_gaps(sample_of):
    steps = RANDOM.integers(1, 60, len(X))
    totals = np.concatenate([steps[:250].cumsum(), steps[250:].cumsum()])
    kept = np.r_[:100, 110:400]
    text = "time,bytes\n" + rows("{t},{x}", HOURS[kept], totals[kept].tolist())
    with pytest.raises(Ambiguous, match=r"--counter .* --no-counter"):
        sample_of(text)
    expected = steps[np.r_[1:100, 111:250, 251:400]]
    assert sample_of(text, counter=True).values.tolist() == expected.tolist()
    assert sample_of(text, counter=False).values.max() == totals.max()


def test_a_sorted_list_without_times_is_only_pointed_out(sample_of):
    assert "--counter" in said(sample_of("x\n" + rows("{x}", values=sorted(X))))


@pytest.mark.parametrize(
    ("name", "labels", "interleaved"),
    [("Reihe", "ab", False), ("Reihe", "ab", True), ("PARAM", "12", False), ("Art", "15", False)],
)
def test_stacked_series_are_pointed_out(sample_of, name, labels, interleaved):
    times = pd.date_range("2000", periods=1200)
    lines = [rows(f"{{t:%F}},{label},{{x}}", times, (X * 4)[i:]) for i, label in enumerate(labels)]
    lines = "".join(lines).splitlines(keepends=True)
    text = f"date,{name},x\n" + "".join(sorted(lines) if interleaved else lines)
    assert f"2 series were pooled: give --by {name}" in said(sample_of(text))


def test_a_column_of_flags_is_no_stack(sample_of):
    text = "date,x,state\n" + rows("{t:%F},{x},A", DAYS[:300]) + rows("{t:%F},{x},P", DAYS[300:])
    assert sample_of(text).notes == ()


def test_traffic_keeps_its_silences_its_repeated_hour_and_its_late_rows(sample_of):
    times = pd.date_range("2021-11-06 12:00", periods=400, freq="5min", tz="America/New_York")
    values = np.where(np.arange(400) // 100 == 1, 0, X)
    lines = rows("{t:%F %T},{x}", times, values.tolist()).splitlines(keepends=True)
    series = sample_of("time,bytes\n" + "".join(lines[:50] + lines[60:] + lines[50:60]))
    assert sorted(series.values) == sorted(values)


def test_a_revised_value_in_an_overlap_is_pointed_out(sample_of):
    series = sample_of(column(*X) + rows("{t:%F},{x}", DAYS[350:], [*X[350:-1], 1.234]))
    assert len(series.values) == 401 and "1 rows repeat a time with another" in said(series)


def test_only_values_that_rise_from_zero_make_absent_rows_dry(sample_of):
    times = pd.date_range("2000", "2001", freq="h", inclusive="left")
    times = times[np.repeat(RANDOM.random(len(times) // 8) < 0.2, 8)]
    rain, waves = RANDOM.exponential(2, len(times)) + 0.1, RANDOM.lognormal(0, 0.4, len(times))
    wet, holed = (sample_of(rows("{t},{x:.1f}", times, each)) for each in (rain, waves))
    assert wet.per_period == pytest.approx(len(times), rel=0.03) and "dry" in said(wet)
    assert holed.per_period == pytest.approx(8766) and "if they are zeros" in said(holed)


@pytest.mark.parametrize("years", [np.r_[0, 40:52], np.r_[:20, 100:120, 300], np.r_[:15, 20:200:3]])
def test_annual_maxima_are_one_a_year_however_broken(sample_of, years):
    series = sample_of(rows("{t:%F},{x}", PEAKS[years]))
    assert (series.per_period, series.annual) == (1, True)


def test_a_sparse_record_is_annual_by_its_name_or_else_pointed_out(sample_of):
    text = rows("{t:%F},{x}", PEAKS[np.r_[0:90:5, 91, 99]])
    assert sample_of(f"date,peak flow\n{text}").per_period == 1
    assert "give --per-period 1" in said(sample_of(f"date,loss\n{text}"))


def test_a_second_table_of_the_same_shape_is_not_pooled(sample_of):
    with pytest.raises(InputError, match=r"line 403: .* another table begins"):
        sample_of(column(*X) + "\ndate,stage\n" + rows("{t:%F},{y}"))


@pytest.mark.parametrize("per_year", [0.5, 1, 3])
def test_floods_over_a_threshold_are_no_annual_maxima(sample_of, per_year):
    days = np.random.default_rng(0).exponential(365.25 / per_year, 100).cumsum()
    series = sample_of(rows("{t:%F},{x}", pd.Timestamp("1800") + pd.to_timedelta(days, unit="D")))
    assert not series.annual and series.per_period == pytest.approx(per_year, rel=0.2)


def test_times_that_are_half_understood_are_pointed_out(sample_of):
    times = pd.date_range("2000-06", periods=400, freq="5D")
    assert "give only the year" in said(sample_of("year,when,x\n" + rows("{t:%Y,%b%d},{x}", times)))


def test_days_that_a_month_lacks_are_a_calendar_padding_or_an_error(sample_of):
    def months(length, spare):
        return "year,month,day,x\n" + "".join(
            f"2001,{m},{d},{spare if d > (31, 28, 31, 30)[m - 1] else X[m * d]}\n"
            for m in range(1, 5)
            for d in range(1, length + 1)
        )

    model = sample_of(months(30, 2.5))
    assert (len(model.values), model.per_period, model.calendar) == (120, 360, "360_day")
    for spare in ("", "-99.9"):
        padded = sample_of(months(31, spare))
        assert (len(padded.values), padded.per_period) == (120, 365.25)
    with pytest.raises(InputError, match="line 61: '2001-02-29' is not a date"):
        sample_of(months(31, 2.5))


WIDE = 'date,A,"B, upper",3,site_no\n' + rows("{t:%F},{x},{y},,7")


@pytest.mark.parametrize(
    ("given", "units"),
    [
        ("all", ["A", "B, upper", "3"]),
        ("a,B, upper", ["A", "B, upper"]),
        (["B, upper", "A"], ["B, upper", "A"]),
        ("B, upper", ["table"]),
    ],
)
def test_several_columns_make_a_unit_each(read_units, write, given, units):
    assert list(read_units(write(WIDE), column=given)) == units


def test_a_bad_column_fails_alone_and_groups_divide_each(read_units, write):
    units = read_units(write("g,a,b\nX,1,2\nY,3,oops\nX,5,6\n"), column="a,b", by="g")
    assert "line 3: 'oops'" in units.pop("Y/b")
    assert {u: s.values.tolist() for u, s in units.items()} == {
        "X/a": [1, 5],
        "Y/a": [3],
        "X/b": [2, 6],
    }


def test_a_column_is_joined_across_files_only_as_one_record(read_units, write):
    def part(name, times, values):
        return write("date,A,B\n" + rows("{t:%F},{x},{y}", times, values), name)

    early, late = part("1.csv", DAYS[:200], X), part("2.csv", DAYS[200:], X[200:])
    assert read_units(early, late, column="all")["A"].values.tolist() == X
    with pytest.raises(InputError, match="are not one record"):
        read_units(early, part("3.csv", DAYS, X[::-1]), column="all")


@pytest.mark.parametrize("first", ["", "Zeitpunkt"])
def test_gauge_numbers_in_the_header_are_no_values(read_units, write, first):
    units = read_units(write(f"{first},4711,4790\n" + rows("{t:%F},{x},{y}")), column="all")
    assert list(units) == ["4711", "4790"] and units["4711"].values.tolist() == X


def test_bare_numbers_are_in_the_unit_of_the_header(sample_of):
    series = sample_of("delay (ms)\n900\n1.5 s\n800\n2m\n700\n")
    assert (series.values.tolist(), series.units) == ([900, 1500, 800, 120_000, 700], "ms")


def test_stripped_rows_may_end_anywhere_and_mix_their_codes(sample_of):
    ends = ["", "\t5", "\t2,5\t3.1", "\t\t3.3", "\tBd\t3"]
    lines = rows("{t:%F}\t{x}", PEAKS).splitlines()
    text = "".join(f"{line}{ends[i % 5]}\n" for i, line in enumerate(lines))
    series = sample_of(f"peak_dt\tpeak_va\tpeak_cd\tgage_ht\tag_dt\n{text}", column="peak_va")
    assert series.values.tolist() == X


SLOW = [(1.5, "s") if i % 97 == 50 else (round(100 * x), "ms") for i, x in enumerate(X)]


@pytest.mark.parametrize(
    ("head", "mark"), [("time latency\n", " "), ("", " "), ("time,value,unit\n", ",")]
)
def test_units_in_a_column_of_their_own_are_converted(sample_of, head, mark):
    lines = (f"{t:%FT%R}{mark}{x}{mark}{u}\n" for t, (x, u) in zip(HOURS, SLOW, strict=True))
    series = sample_of(head + "".join(lines))
    assert series.values.tolist() == [1500 if unit == "s" else x for x, unit in SLOW]
    assert series.units == "ms"


def test_units_that_do_not_convert_stop_a_series_but_not_its_groups(read_units, write):
    text = "date,what,value,unit\n" + rows("{t:%F},rain,{x},mm\n{t:%F},level,{y},ft")
    with pytest.raises(InputError, match="the unit is 'ft', and 'mm' in most rows"):
        read_units(write(text))
    assert read_units(write(text), by="what")["rain"].values.tolist() == X


@pytest.mark.parametrize(("mark", "odd"), [(" ", "1.1 k"), (",", "2.3B")])
def test_a_rare_multiplier_is_no_remark_or_flag(sample_of, mark, odd):
    values = [odd if i == 200 else round(1e7 * x) for i, x in enumerate(X)]
    with pytest.raises(InputError, match="line 202"):
        sample_of(f"date{mark}loss\n" + rows("{t:%F}" + mark + "{x}", values=values))


def test_a_column_that_starts_late_is_a_candidate(sample_of):
    days, rain = pd.date_range("2001", periods=1600), ["NA"] * 1200 + X
    with pytest.raises(Ambiguous, match="'rain', 'temp'"):
        sample_of("date,rain,temp\n" + rows("{t:%F},{x},{y}", days, rain))


@pytest.mark.parametrize(("name", "count"), [("quarter", 4), ("period", 13), ("pentad", 73)])
def test_other_parts_of_a_year_are_no_months_or_days(sample_of, name, count):
    lines = (f"{1950 + i // count},{i % count + 1},{x}\n" for i, x in enumerate(X))
    with pytest.raises(InputError, match=f"--time-column cannot use '{name}'"):
        sample_of(f"year,{name},x\n" + "".join(lines), column="x", time_column=f"year,{name}")


def test_a_dated_row_in_the_preamble_is_no_data(sample_of):
    head = "Från;Till;Höjd;Latitud;Longitud\n1961-01-01 00:00;1974-05-31 23:59;73.0;55.7;13.2\n\n"
    head += "Från;Till;Dygn;Nederbörd;Kvalitet;;Tidsutsnitt:\n"
    lines = rows("{t:%F %R};{t:%F} 23:59;{t:%F};{x};G").splitlines(True)
    lines[0] = lines[0].replace("G\n", "G;;Kontrollerade data\n")
    assert sample_of(head + "".join(lines)).values.tolist() == X


def test_a_control_character_below_the_table_is_no_row(sample_of):
    assert sample_of("a x\n" + rows("w {x}") + "\x1c\n").values.tolist() == X


def download(head, times=DAYS, values=X):
    return head + "date,x\n" + rows("{t:%F},{x}", times, values)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("# Station: Alpha\n", "# Station: Beta\n"),
        ("Station number,4711\nUnit,mm\n", "Station number,4790\nUnit,mm\n"),
        ('"Station Name","ALPHA"\n\n', '"Station Name","BETA"\n\n'),
    ],
)
def test_a_second_station_is_known_by_its_preamble(sample_of, first, second):
    early = download(first, DAYS[:200])
    with pytest.raises(Ambiguous, match=f"line {early.count(chr(10)) + 1}: another series"):
        sample_of(early + download(second, DAYS[200:], X[200:]))
    assert sample_of(early + download(first, DAYS[200:], X[200:])).values.tolist() == X


def test_other_details_of_a_preamble_may_change(sample_of):
    early = download("Site,Alpha\nExported,Monday\n", DAYS[:200])
    late = download("Site,Alpha\nExported,Friday\n", DAYS[200:], X[200:])
    assert sample_of(early + late).values.tolist() == X


def test_joined_stations_that_a_column_names_are_groups(read_units, write):
    text = "".join(f"Station,{s}\nid,date,x\n" + rows(s + ",{t:%F},{x}") for s in ("Ab", "Cd"))
    assert [unit.values.tolist() for unit in read_units(write(text), by="id").values()] == [X, X]


def test_a_second_title_is_no_remark(sample_of):
    with pytest.raises(InputError, match=r"line 403: .* a file of its own"):
        sample_of(download("Alpha\n") + download("Beta\n"))


@pytest.mark.parametrize("times", [DAYS, DAYS[::-1], MONTHS, YEARS])
@pytest.mark.parametrize("overlap", [slice(None), slice(100, 130)])
def test_times_that_start_over_with_other_values_are_a_question(sample_of, times, overlap):
    text = download("", times) + download("", times[overlap], X[::-1])
    with pytest.raises(Ambiguous, match=r"line 403: the times start over .* --time-column none"):
        sample_of(text)
    assert len(sample_of(text, time_column="none").values) == 400 + len(times[overlap])


def test_events_and_revisions_may_start_over(sample_of):
    revised = [round(x * 1.01, 2) for x in X]
    assert "all count" in said(sample_of(download("") + download("", DAYS[:50], revised)))
    days = [DAYS[np.sort(RANDOM.integers(0, 400, 300))] for _ in "ab"]
    assert len(sample_of(download("", days[0]) + download("", days[1], X[::-1])).values) == 600


def test_stations_that_follow_each_other_are_pointed_out(sample_of):
    days = pd.date_range("1990", periods=1600)
    text = rows("66062,{t:%F},{x}", days[:1200], X * 3) + rows("66037,{t:%F},{x}", days[1200:])
    series = sample_of(f"Bureau of Meteorology station number,date,rain\n{text}")
    assert "2 series were pooled" in said(series)


def test_rain_of_several_days_is_pointed_out(sample_of):
    text = "date,rain,Period over which rainfall was measured (days)\n" + rows("{t:%F},{x},1")
    series = sample_of(text + "1996-12-24,,\n1996-12-25,61.5,2\n")
    assert series.values.tolist() == [*X, 61.5]
    assert "1 of the values, up to 61.5, cover a longer time" in said(series)


def test_one_code_is_enough_among_numbers_with_decimals(sample_of):
    with pytest.raises(Ambiguous, match="99 in column 'x' looks like a code"):
        sample_of(column(*X[:300], "99.00"))
    assert sample_of(column(*map(round, X[:300]), 99)).values.max() == 99


@pytest.mark.parametrize("indent", [None, 1])
def test_json_is_no_column_of_numbers(sample_of, indent):
    values = [[1_700_000_000 + 60 * i, str(x)] for i, x in enumerate(X)]
    for content in ({"data": {"result": [{"values": values}]}}, values):
        with pytest.raises(InputError, match="this is JSON"):
            sample_of(json.dumps(content, indent=indent))
