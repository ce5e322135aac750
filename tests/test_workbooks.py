import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from openpyxl.chart import BarChart
from openpyxl.styles import Font

from fedrobust.files import UnreadableFile, read_table

TRUTH = [[1.234, -2.25], [30.0, 0.1 + 0.7], [-4.75, 6.0]]
DATA = [["x", "y"], *TRUTH]
OTHER = [["p", "q"], [9.5, 8], [7, 6.5], [5, 4], [3, 2.5]]
SHEET = "xl/worksheets/sheet1.xml"
LINKS = "xl/_rels/workbook.xml.rels"
MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "book.xlsx"
        path.write_bytes(content if isinstance(content, bytes) else saved(content))
        return read_table(path, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def handmade(rows, strings="", prolog="", rewrite=str.encode, method=zipfile.ZIP_DEFLATED):
    """A workbook with this XML for its rows and shared strings, and false dimensions."""
    with zipfile.ZipFile(io.BytesIO(saved(workbook(data=[])))) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    body = f'<dimension ref="A1:A1"/><sheetData>{rows}</sheetData>'
    parts[SHEET] = rewrite(f'{prolog}<worksheet xmlns="{MAIN}">{body}</worksheet>')
    parts["xl/sharedStrings.xml"] = f'<sst xmlns="{MAIN}">{strings}</sst>'
    link = b'<Relationship Id="s" Type="a/sharedStrings" Target="sharedStrings.xml"/></Rel'
    parts[LINKS] = parts[LINKS].replace(b"</Rel", link)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method, compresslevel=1) as target:
        for name, content in parts.items():
            target.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("written", "value"), [("1.234,5", 1234.5), ("2,5", 2.5), ("1,234.5", 1234.5)]
)
def test_text_cells_never_change_a_number_cell(read, written, value):
    table = read(workbook(data=[["x", "y"], [1.234, written], [2.345, 0.5], [written, 1.125]]))
    assert table.values.tolist() == [[1.234, value], [2.345, 0.5], [value, 1.125]]


def test_a_number_cell_proves_nothing_about_text(read):
    with pytest.raises(UnreadableFile, match="sheet 'data': line 5: '1,234' is ambiguous"):
        read(workbook(data=[*DATA, ["1,234", 2]]))


def test_labels_that_look_like_comments_keep_their_rows(read):
    rows = [["# made today"], ["run", "x", "y"], *(["#1", *row] for row in TRUTH)]
    table = read(workbook(data=rows), texts={"run"})
    assert_array_equal(table.values, TRUTH)
    assert table.texts == {"run": ["#1"] * 3}
    assert "Skipped comments: line 1." in table.notes


@pytest.mark.parametrize(
    "cover",
    [
        [["Report"], ["Made on", datetime.date(2024, 1, 1)]],
        [["2024 survey"], ["3 sites"]],
        [["Report"], [2024]],
        [["Author", "Ann"], ["Version", 2], ["Year", 2024], ["Sites", 3], ["Author", "Bo"]],
        [["Author", "Ann"], ["Version", 2], ["Year", 2024], ["Sites", 3], ["Runs", "5"]],
        [["", "x", "y"], ["mean", 8.8, 1.5]],
    ],
    ids=["date", "digits in text", "year", "facts", "facts to the end", "summary"],
)
def test_a_cover_sheet_is_passed_over(read, cover):
    table = read(workbook(cover=cover, data=DATA))
    assert_array_equal(table.values, TRUTH)
    assert "Read sheet 'data' and set aside 'cover'." in table.notes


def test_a_short_list_of_values_is_still_data(read):
    scores = [[f"site {number}", number / 2] for number in range(10)]
    assert read(workbook(cover=[["Report"], [2024]], data=scores)).values.shape == (10, 1)


def test_the_first_of_several_data_sheets_is_read_and_the_rest_are_named(read):
    table = read(workbook(data=DATA, more=OTHER))
    assert_array_equal(table.values, TRUTH)
    assert "'more' has 8 numbers" in table.notes[1]
    with pytest.raises(UnreadableFile, match="sheet 'data': line 5: 'oops'"):
        read(workbook(data=[*DATA, [1, "oops"]], more=OTHER))


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_hidden_sheets_and_charts_are_named_but_never_read(read, state):
    book = workbook(old=OTHER * 9, data=DATA)
    book["old"].sheet_state = state
    book.create_chartsheet("plot", 0).add_chart(BarChart())
    table = read(book)
    assert_array_equal(table.values, TRUTH)
    assert "set aside 'plot' (no cells), 'old' (hidden)" in table.notes[0]
    book["data"].delete_rows(2, 3)
    with pytest.raises(UnreadableFile, match=r"no visible sheet holds numbers.* unhide 'old'"):
        read(book)


def test_hidden_rows_and_columns_are_read_with_a_note(read):
    book = workbook(data=DATA)
    book["data"].row_dimensions[3].hidden = True
    book["data"].column_dimensions["B"].hidden = True
    table = read(book)
    assert_array_equal(table.values, TRUTH)
    assert "Read hidden or filtered rows too: line 3." in table.notes
    assert "Read hidden columns too: B." in table.notes


def test_far_cells_without_a_value_play_no_part(read):
    book = workbook(data=DATA)
    for place in "XFD1", "A1048576", "XFD1048576":
        book["data"][place].font = Font(bold=True)
    book["data"]["ZZ90000"] = " "
    table = read(book)
    assert_array_equal(table.values, TRUTH)
    assert table.notes == ("Read line 1 as the header.",)
    book["data"]["ZZ90000"] = 1
    with pytest.raises(UnreadableFile, match="too large: the values reach from A1 to ZZ90000"):
        read(book)


def test_dates_are_not_numbers_and_truth_values_are(read):
    day = datetime.date(2024, 5, 3)
    rows = [["x", "day", "time", "ok"], [1.5, day, datetime.time(9), True], [2.5, day, None, False]]
    table = read(workbook(data=rows), texts={"day"})
    assert table.values.tolist() == [[1.5, 1], [2.5, 0]]
    assert table.texts["day"][0].startswith("2024-05-03")


def test_formulas_that_were_never_calculated_are_reported(read):
    table = read(workbook(data=[*DATA, [1, "=A5"]]))
    assert np.isnan(table.values[3, 1])
    assert "1 formula without a saved value, in B5" in " ".join(table.notes)
    with pytest.raises(UnreadableFile, match="3 formulas without a saved value, in A2"):
        read(workbook(cover=[["Year", 2024]], data=[["x"], ["=1"], ["=2"], ["=3"]]))
    table = read(handmade("<row><c><v>2</v></c><c><f>A1</f><v>0</v></c></row>"))
    assert "Every formula has the saved value 0" in " ".join(table.notes)


@pytest.mark.parametrize(
    "rewrite",
    [
        str.encode,
        lambda xml: xml.encode("utf-16"),
        lambda xml: xml.replace("<", "<x:").replace("<x:/", "</x:").replace("xmlns", "xmlns:x"),
    ],
    ids=["plain", "UTF-16", "prefixes"],
)
def test_the_xml_of_other_writers(read, rewrite):
    strings = "<si><t/></si><si><r><t>ma</t></r><r><t>ss</t></r><rPh><t>guide</t></rPh></si>"
    rows = (
        '<row><c t="s"><v>1</v></c><c t="inlineStr"><is><t>y</t></is></c></row>'
        '<row r="7"><c r="B7" t="e"><v>#N/A</v></c><c r="A7"><v>1E-3</v></c></row>'
        "<row>\n <c><f>1+2</f><v>3</v></c>\n <c><v>0.30000000000000004</v></c></row>"
    )
    table = read(handmade(rows, strings, rewrite=rewrite))
    assert_array_equal(table.values, [[0.001, np.nan], [3, 0.1 + 0.2]])
    assert (table.columns, table.lines.tolist()) == (("mass", "y"), [7, 8])


ONE = "<row><c><v>1</v></c></row>"
SHARED = '<row><c t="s"><v>0</v></c></row>'
REFUSALS = {
    "one huge row": ({"rows": f"<row>{'<c><v>1</v></c>' * 20_000}</row>"}, "too large: line 1"),
    "one huge empty row": ({"rows": f"<row>{'<c/>' * 20_000}</row>"}, "too large: line 1"),
    "long string": ({"rows": ONE, "strings": f"<si><t>{'a' * 200_000}</t></si>"}, "in one cell"),
    "huge tag": ({"rows": f'<row a="{"a" * 2**21}"/>'}, "one cell or tag"),
    "repeated string": (
        {"rows": SHARED * 3000, "strings": f"<si><t>{'a' * 100_000}</t></si>"},
        "characters of text",
    ),
    "nesting": ({"rows": "<a>" * 20_000}, "levels of XML"),
    "entities": ({"rows": ONE, "prolog": '<!DOCTYPE a [<!ENTITY b "c">]>'}, "XML entities"),
    "bzip2": ({"rows": ONE, "method": zipfile.ZIP_BZIP2}, "not packed as Excel"),
    "one address twice": ({"rows": '<row><c r="A1"><v>1</v></c></row>' * 2}, "same address"),
    "lost string": ({"rows": ONE + SHARED}, "damaged"),
}


@pytest.mark.parametrize(("parts", "message"), REFUSALS.values(), ids=REFUSALS)
def test_refusals_name_the_cause(read, parts, message):
    with pytest.raises(UnreadableFile, match=message):
        read(handmade(**parts))


@pytest.mark.parametrize(
    ("limit", "unit"), [("MAX_CELLS", "cells"), ("MAX_UNPACKED_BYTES", "bytes when unpacked")]
)
def test_a_sheet_is_weighed_before_it_is_parsed(read, monkeypatch, limit, unit):
    monkeypatch.setattr(f"fedrobust.files.workbook.parts.{limit}", 10_000)
    with pytest.raises(UnreadableFile, match=f"too large: .* {unit}"):
        read(handmade("<<" + ONE * 10_001))


def repacked(content, rename, rewrite=lambda text: text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            target.writestr(rename(name), rewrite(source.read(name).decode()))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("old", "new", "linked"),
    [
        ("xl/", "", ""),
        ("xl/", "data/deep/", "data/deep/"),
        ("xl/", "XL/", "xl/"),
        ("workbook.xml", "Book.xml", "book.XML"),
        ("sharedStrings.xml", "SharedStrings.xml", "sharedStrings.xml"),
        ("sheet1.xml", "my sheet.xml", "my%20sheet.xml"),
        ("_rels/.rels", "_RELS/.rels", "_rels/.rels"),
        ("/", "\\", "/"),
    ],
)
def test_parts_are_found_by_their_links_in_any_case(read, old, new, linked):
    header = '<row><c t="s"><v>0</v></c></row>'
    content = handmade(header + "<row><c><v>1.5</v></c></row>" * 3, "<si><t>height</t></si>")
    table = read(
        repacked(content, lambda name: name.replace(old, new), lambda xml: xml.replace(old, linked))
    )
    assert (list(table.columns), table.values.tolist()) == (["height"], [[1.5]] * 3)


def test_another_office_file_is_refused_as_such(read):
    def as_document(xml):
        return xml.replace("<workbook ", "<document ").replace("</workbook>", "</document>")

    with pytest.raises(UnreadableFile, match=r"no \.xlsx workbook"):
        read(repacked(saved(workbook(data=DATA)), str, as_document))


def test_two_parts_of_one_name_are_refused(read):
    content = saved(workbook(data=DATA, other=OTHER))
    with pytest.raises(UnreadableFile, match="two parts"):
        read(repacked(content, lambda name: name.replace("sheet2", "Sheet1")))
