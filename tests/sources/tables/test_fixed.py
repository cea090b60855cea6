"""Synthetic tables of fixed width, in which a missing value is left blank."""

import numpy as np
import pandas as pd
import pytest

from dxq.errors import InputError

RANDOM = np.random.default_rng(4)
DAYS = pd.date_range("1990", periods=1500)
VALUES = RANDOM.lognormal(2, 1, (len(DAYS), 3)).round(1)
SOME = RANDOM.random(VALUES.shape)
ROW = np.arange(len(DAYS))[:, None]
BLANKS = {
    "a few": SOME < 0.02,
    "most": SOME < 0.6,
    "only far down": (SOME < 0.1) & (ROW > 1200),
    "a column that starts late": (ROW < 1100) & [False, True, False],
    "at both ends": (ROW % 1499 == 0) & [True, False, True],
    "one in each row": np.arange(3) == ROW % 3,
}
FORMS = {
    "right": ("date            a      b      c\n", "{t:%F}{0:>7}{1:>7}{2:>7}"),
    "left": ("date        a      b      c\n", "{t:%F}  {0:7}{1:7}{2:7}"),
    "parts": (
        "Some place\n\n  yyyy  mm  dd      a      b      c\n",
        "  {t:%Y}{t.month:4}{t.day:4}{0:>7}{1:>7}{2:>7}",
    ),
    "commented": ("#date           a      b      c\n", "{t:%F}{0:>7}{1:>7}{2:>7}"),
}


def lines(form, blank):
    cells = np.where(blank, "", VALUES.astype(str)).tolist()
    return [FORMS[form][1].format(*row, t=t).rstrip() for t, row in zip(DAYS, cells, strict=True)]


@pytest.mark.parametrize("blanks", BLANKS)
@pytest.mark.parametrize("form", FORMS)
def test_a_blank_cell_is_missing_in_its_own_column(read_units, write, form, blanks):
    blank = BLANKS[blanks]
    units = read_units(write(FORMS[form][0] + "\n".join(lines(form, blank))), column="a,b,c")
    for at, name in enumerate("abc"):
        assert units[name].values.tolist() == VALUES[~blank[:, at], at].tolist()


def test_a_remark_does_not_fill_a_blank(sample_of):
    blank = BLANKS["a few"]
    rows = lines("right", blank)
    rows[500:] = [f"{row:31}  Provisional" for row in rows[500:]]
    series = sample_of(FORMS["right"][0] + "\n".join(rows), column="b")
    assert series.values.tolist() == VALUES[~blank[:, 1], 1].tolist()


@pytest.mark.parametrize("at", [5, 1300])
def test_a_short_row_that_is_out_of_line_is_an_error(sample_of, at):
    rows = lines("right", BLANKS["only far down"])
    rows[at] = f"{DAYS[at]:%F} 1.5 2.5"
    with pytest.raises(InputError, match=f"line {at + 2}: expected 4 fields"):
        sample_of(FORMS["right"][0] + "\n".join(rows), column="b")
