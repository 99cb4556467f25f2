import numpy as np
import pytest

from compaware_flight.errors import InputError
from compaware_flight.files import read_table

CLEAN = "t,px,phase,py\n0.0,1.5,climb,-2.25\n0.1,1e-3,hover,1234.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ["t", "px"], optional=["py", "pz"], text=["phase"], **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        CLEAN.rstrip(),
        CLEAN + "\0" * 100,
        "# " + CLEAN,
        CLEAN.replace("t,px,phase", "T,Px,PHASE"),
        CLEAN.replace("-2", "\u22122"),
        CLEAN.replace("\n0.1", "\nt,px,phase,py\n0.1"),
        *(CLEAN.replace(",", separator) for separator in ["\t", " , ", "|", "   "]),
        *(CLEAN.replace("\n", ending) for ending in ["\r\n", "\r", "\n\n,,,\n", ",,\n"]),
        *(EUROPEAN.encode(encoding) for encoding in ["utf-8-sig", "utf-16", "utf-16-le"]),
        ("Vol d'été, t en s\n\n" + CLEAN).encode("cp1252"),
        '"t","px","phase","py"\n"0,0","1,5","climb","-2,25"\n"0,1","0,001","hover","1234,5"\n',
    ],
)
def test_other_forms_give_the_same_table(read, content):
    table = read(content)
    np.testing.assert_array_equal(table.stack(["t", "px", "py"]), [[0, 1.5, -2.25], [0.1, 1e-3, 1234.5]])
    assert table.text["phase"] == ["climb", "hover"]
    assert "pz" not in table
    assert not table.notes


@pytest.mark.parametrize("tail", ["0.2,1.", "0.2,1.5,hover,", "0.2,1.5,hover,1e-"])
def test_a_row_that_was_cut_off_is_left_out_with_a_note(read, tail):
    table = read(CLEAN + tail)
    assert len(table) == 2
    assert "line 4" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header row"),
        ("t,pxx\n1,2\n", "lacks the column px; did you mean 'pxx'"),
        ("t,px,px\n1,2,3\n", "px appears 2 times"),
        ("t,px\n1,2\n\n3,high\n", "line 4, column px: 'high'"),
        ("t,px\n1\n3,4\n", "line 2: the header has 2 cells, this row 1"),
        ("t,px\n#DIV/0!,2\n", "line 2, column t"),
        ("t,px\n0,1,2,5\n", "decimal commas"),
        ('t,px\n1,"1,234"\n', "thousands"),
        ("t;px\n0,5;1.234\n", "thousands"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_a_bad_or_ambiguous_table_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_file_past_the_limit_is_refused(read):
    with pytest.raises(InputError, match="over the limit"):
        read(CLEAN, limit=10)


def test_an_empty_cell_is_found_by_its_line_in_a_long_table(read):
    table = read("t,px\n" + "1,2\n" * 9000 + "3,\n4,5\n")
    assert len(table) == 9002
    with pytest.raises(InputError, match="line 9002: px"):
        table.require_finite()


def test_a_surplus_cell_never_hides_behind_an_empty_last_one(tmp_path):
    (path := tmp_path / "table.csv").write_text("a,b,c\n1,2,\n3,5,4,\n6,,7\n")
    with pytest.raises(InputError, match="line 3: the header has 3 cells, this row 4; decimal commas"):
        read_table(path, ["a", "b", "c"])
    path.write_text("a,b,c\n1,2,3\n4,5,6,,\n")
    assert read_table(path, ["c"])["c"].tolist() == [3, 6]
