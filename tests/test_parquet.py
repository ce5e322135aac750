import pandas
import pyarrow as pa
import pytest
from pyarrow import parquet

from fedrobust.files import UnreadableFile, read_table

FRAME = pandas.DataFrame({"site": [5, 7, 2020], "wave": [1.5, 1.5, 9.0], "x": [0.5, 1.5, 4.0]})
ENCODINGS = {
    "dictionary": {},
    "plain": {"use_dictionary": False},
    "prefixes": {"use_dictionary": False, "column_encoding": {"label": "DELTA_BYTE_ARRAY"}},
    "lengths": {"use_dictionary": False, "column_encoding": {"label": "DELTA_LENGTH_BYTE_ARRAY"}},
}


@pytest.fixture
def read(tmp_path):
    def read(content, texts=(), **options):
        parquet.write_table(pa.table(content), tmp_path / "data", **options)
        return read_table(tmp_path / "data", texts=texts)

    return read


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.set_index("site"),
        FRAME.set_index(["site", "wave"]),
        FRAME.set_index(["site", "wave"]).rename_axis([None, "wave"]),
        FRAME.set_index("site").rename_axis(None),
        FRAME.set_index("site", drop=False),
    ],
    ids=["named", "two levels", "one level named", "unnamed", "also a column"],
)
def test_an_index_is_set_aside_with_a_note(read, frame):
    table = read(frame)
    assert table.columns == tuple(frame.columns)
    assert table.values.tolist() == frame.to_numpy().tolist()
    assert table.notes[0].endswith(": the data frame's index.")


def test_an_index_can_be_asked_for_as_text_but_is_never_the_data(read):
    table = read(FRAME.set_index("site"), {"site"})
    assert (table.columns, table.texts) == (("wave", "x"), {"site": ["5", "7", "2020"]})
    with pytest.raises(UnreadableFile, match="outside the data frame's index"):
        read(FRAME.set_index(["site", "wave", "x"]))


def test_the_notes_say_what_a_column_holds(read):
    columns = {"x": [1.5], "label": [[1, 2]], "day": pa.array([3], pa.date32()), "ids": [[1]]}
    table = read(columns, {"label"})
    assert table.texts == {}
    assert table.notes == (
        "Set aside column 'label', column 'ids': lists or records, not single numbers.",
        "Set aside column 'day': dates or times.",
    )


@pytest.mark.parametrize("options", ENCODINGS.values(), ids=ENCODINGS)
@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.binary()], ids=str)
def test_text_keeps_its_rows_and_its_gaps(read, options, kind):
    columns = {"x": [1.5, 2.5, 0.5], "label": pa.array(["é", None, "b"], kind)}
    table = read(columns, {"label"}, row_group_size=2, **options)
    assert table.texts == {"label": ["é", "", "b"]}


@pytest.mark.parametrize("options", ENCODINGS.values(), ids=ENCODINGS)
def test_text_is_limited_by_its_size_when_expanded(read, monkeypatch, options):
    monkeypatch.setattr("fedrobust.files.parquet_text.MAX_UNPACKED_BYTES", 500_000)
    columns = {"x": [0.5] * 1000, "label": ["a" * 1000] * 1000}
    with pytest.raises(UnreadableFile, match=r"too large: .* bytes of text"):
        read(columns, {"label"}, **options)
    assert read(columns, **options).columns == ("x",)


def test_one_huge_cell_is_refused(read):
    with pytest.raises(UnreadableFile, match="200,000 bytes in one cell of column 'label'"):
        read({"x": [0.5], "label": ["a" * 200_000]}, {"label"})


def test_one_huge_row_is_refused_as_the_footer_is_read(read, monkeypatch):
    monkeypatch.setattr("fedrobust.files.parquet.MAX_COLUMNS", 50)
    assert len(read({f"c{place}": [0.5] for place in range(50)}).columns) == 50
    with pytest.raises(UnreadableFile, match="too large: the file lists more than 50 columns"):
        read({f"c{place}": [0.5] for place in range(51)})
