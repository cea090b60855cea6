import random
import zipfile
from collections import Counter

import pytest

from dxq.errors import InputError, NotData
from tests.sources.ghcn.files import tar
from tests.sources.text.archives import zipped

TABLES = {"../Zürich.csv": "x\n1\n2\n", "in/b.csv": "x\n3\n4\n"}
COMPANIONS = {
    "digests": "d41d8cd98f00b204e9800998ecf8427e  a.csv\n",
    "hashes.txt": f"SHA256 (a.csv) = {'ab12' * 16}\n",
    "source.txt": "Downloaded on 3 May 2020 from the agency.\nAsk the field office.\n",
    "site.txt": "Station: Kingston\nArea: 9948\n",
}


@pytest.mark.parametrize("pack", [tar, zipped])
def test_each_member_is_a_table(read_units, write, tmp_path, pack):
    others = {"bad.csv": "x\n1\n2\noops\n", "README": "1\n", "__MACOSX/._b.csv": "\0", **COMPANIONS}
    units = read_units(write(pack(others | TABLES), "in/all"))
    assert "all/bad.csv, line 4" in units.pop("bad")
    assert {unit: units[unit].values.tolist() for unit in units} == {"Zürich": [1, 2], "b": [3, 4]}
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["all"]


@pytest.mark.parametrize("name", COMPANIONS)
def test_notes_and_checksums_are_skipped(read_units, write, name):
    with pytest.raises(NotData):
        read_units(write(COMPANIONS[name], name))


@pytest.mark.parametrize("text", ["The peak flow of the river\n5\n", "a fine long name,5\n"])
def test_a_wordy_table_is_no_note(read_units, write, text):
    assert read_units(write(text, "a.txt"))["a"].values.tolist() == [5]


def test_an_error_page_saved_as_data_fails(read_units, write):
    with pytest.raises(InputError, match="no rows of data"):
        read_units(write("Access denied\n", "flow.csv"))


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_damaged_zip_is_right_or_refused(read_units, write, method):
    draw, whole, outcomes = random.Random(0), zipped(TABLES, method), Counter()
    for _ in range(150):
        place = draw.randrange(len(whole))
        rest = draw.choice([b"", draw.randbytes(1) + whole[place + 1 :]])
        try:
            units = read_units(write(whole[:place] + rest, "a.zip"))
        except InputError:
            outcomes["refused"] += 1
            continue
        read = [sample.values.tolist() for sample in units.values() if not isinstance(sample, str)]
        errors = [message for message in units.values() if isinstance(message, str)]
        assert read == [[1, 2], [3, 4]] or (read in ([], [[1, 2]], [[3, 4]]) and errors)
        assert all("a.zip" in message for message in errors)
        outcomes[len(read)] += 1
    assert min(outcomes["refused"], outcomes[1], outcomes[2]) >= 5
