import pytest

VALUES = list(range(1, 41))


def lines(values, form="n{0},{0}\n"):
    return "".join(map(form.format, values))


@pytest.mark.parametrize(
    "footer",
    ["Total,99", "Mean,3\nMax,5\n\nSource: a survey", "Note: rounded,", "(40 rows)", ",820"],
)
def test_a_footer_is_no_observation(sample_of, footer):
    sample = sample_of(f"name,x\n{lines(VALUES)}{footer}")
    assert (sample.values.tolist(), sample.attributes["n_missing"]) == (VALUES, 0)


@pytest.mark.parametrize(
    "form",
    [
        "{}Subtotal,210\n{}Subtotal,610\nGrand Total,820\n",
        "{}Fire Total,210.1\n{}Flood Total,610\n,820\n",
        "Total,820\nFire total,210\n{}Flood total,610\n{}",
        "All,820\n{}{}",
    ],
)
def test_totals_are_no_observations_wherever_they_stand(sample_of, form):
    sample = sample_of("name,x\n" + form.format(lines(VALUES[:20]), lines(VALUES[20:])))
    assert sample.values.tolist() == VALUES
    assert "holds a sum" in "; ".join(sample.notes)


def test_a_total_may_stand_among_dates(sample_of):
    sample = sample_of("year,x\n2001,1\n2001,2\n2001 Total,3\n2002,4\n2002,5\n2002,6\n")
    assert sample.values.tolist() == [1, 2, 4, 5, 6]


@pytest.mark.parametrize("form", [",{},{}\n", "{2},{0},{1}\n"])
def test_a_summary_need_not_be_labelled_in_the_first_column(sample_of, form):
    rows = [("name", "x", "kind"), *((f"n{x}", x, "a") for x in VALUES), ("Mean", 20.5, "")]
    assert sample_of("".join(form.format(*row) for row in rows)).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("Max,1\nAnn,2\nMax,3\n", [1, 2, 3]),
        ("Theft,1\nTotal loss,9\nTheft,2\nTotal loss,7\n", [1, 9, 2, 7]),
        (lines([0, 0, 0, 4, 0], "Total rain,{}\n"), [0, 0, 0, 4, 0]),
    ],
)
def test_a_name_is_no_total(sample_of, text, values):
    assert sample_of(f"name,x\n{text}").values.tolist() == values


def test_a_group_may_be_the_total_of_others(read_units, write):
    text = "phase,ms\nwait,1\nsend,2\ntotal,3\nwait,4\nsend,5\ntotal,9\n"
    assert read_units(write(text), by="phase")["total"].values.tolist() == [3, 9]
