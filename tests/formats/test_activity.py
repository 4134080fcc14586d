import pytest

from fairmesh.formats.activity import read_activity
from fairmesh_agent.common.errors import InputError


@pytest.mark.parametrize(
    "text",
    [
        "start_s,end_s\n1.5,3\n4,5\n",
        '\ufeff# a survey\r\n"Start_s";"End_s"\r\n1,5;3\r\n;\r\n4;5',
        "time_s,busy\n0,0\n1.5,1\n2,1\n3,0\n4,TRUE\n5,1\n",
    ],
)
def test_a_recording_reads_the_same_however_it_is_saved(tmp_path, text):
    (path := tmp_path / "tv.csv").write_bytes(text.encode())
    assert read_activity(path) == ((1.5, 3), (4, 5))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2", "must begin with the headings"),
        ("start_s,end_s\n2,1", "line 2: ends at 1 s"),
        ("start_s,end_s\n2,nan", "line 2: 'nan' is not a number"),
        ("start_s,end_s\n2", "line 2: has 1 cells"),
        ("time_s,busy\n2,1\n1,0", "line 3: goes back in time"),
        ("time_s,busy\n2,-70", "line 2: busy must be 1 or 0"),
    ],
)
def test_a_faulty_recording_is_refused_with_its_place(tmp_path, text, cause):
    (path := tmp_path / "tv.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_activity(path)


@pytest.mark.parametrize(
    "text",
    ["Radar, roof\n\nstart_s,end_s\n1,2\n", "End (s),note,Start (s)\n2,seen,1\n", "sep=;\n;start_s;end_s\n;1;2\n"],
    ids=["title", "order-spelling-and-extra-column", "empty-column"],
)
def test_columns_are_found_by_their_headings(tmp_path, text):
    (tmp_path / "busy.csv").write_text(text)
    assert read_activity(tmp_path / "busy.csv") == ((1, 2),)


@pytest.mark.parametrize("cell", ["#VALUE!", "#N/A", "#DIV/0!", "#NAME?", "####"])
def test_a_spreadsheet_error_is_not_taken_for_a_comment(tmp_path, cell):
    (tmp_path / "busy.csv").write_text(f"start_s,end_s\n# a comment\n{cell},2\n3,4\n")
    with pytest.raises(InputError, match="line 3"):
        read_activity(tmp_path / "busy.csv")
