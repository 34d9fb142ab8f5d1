"""Tables as spreadsheets and people save them."""

import pytest

from fodbids.errors import InputError
from fodbids.io.delimited import read_rows

HEADER = [("index",), ("name", "label")]


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n1\tleft, upper\n2\t\n",
        'Index,Name\r\n1,"left, upper"\r\n,\r\n2\r\n',
        "sep=;\nindex;name;\n1; left, upper;\n2;;\n",
        "The index and name of each region\n\nindex\tname\n# a remark\n1\tleft, upper\n2\n",
        'index   name\n1   "left, upper"\n2\n',
    ],
)
def test_every_usual_form_gives_the_same_cells(tmp_path, text):
    (path := tmp_path / "table").write_text(text)
    rows = read_rows(path, HEADER)
    assert list(rows.cells.values()) == [["1", "left, upper"], ["2", ""]]
    assert [rows.place(names) for names in (*HEADER, ["colour"])] == [0, 1, None]


@pytest.mark.parametrize(
    ("text", "message"),
    [("1\tleft\n", "columns index, name"), ("index,name\n\n1,left, upper\n", "line 3 has 3 cells")],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, message):
    (path := tmp_path / "table").write_text(text)
    with pytest.raises(InputError, match=f"table: .*{message}"):
        read_rows(path, HEADER)
