import csv
import io
import os
import zipfile

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib import format as npy
from numpy.testing import assert_array_equal

from fedrobust.files import UnreadableFile, read_arrays, read_table

TRUTH = [[1.5, -2.25], [30.0, 0.125], [-4.75, 6.0]]
BODY = "1.5,-2.25\n30,0.125\n-4.75,6\n"
CLEAN = "x,y\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NAN = np.nan


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "data"


@pytest.fixture(scope="module")
def read(path):
    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path)

    return read


def labelled(header, labels):
    return header + "".join(f"{a}{b}\n" for a, b in zip(labels, BODY.split(), strict=True))


def saved(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def claiming(shape):
    return saved(
        npy.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )


# The content, the line of the first row, and what the notes must mention.
FORMS = {
    "clean": (CLEAN, 2, "line 1 as the header"),
    "no header": (BODY.strip(), 1, ""),
    "CRLF": (CLEAN.replace("\n", "\r\n"), 2, ""),
    "CR": (CLEAN.replace("\n", "\r"), 2, ""),
    "byte-order mark": ("\ufeff" + BODY, 1, ""),
    "Ctrl-Z": (CLEAN + "\x1a", 2, ""),
    "UTF-16": (CLEAN.encode("utf-16"), 2, "UTF-16"),
    "UTF-16 unmarked": (BODY.encode("utf-16-be"), 1, "UTF-16-BE"),
    "UTF-32": (CLEAN.encode("utf-32"), 2, "UTF-32"),
    "Western code page": (("Größe,°C\n" + BODY).encode("cp1252"), 2, "Windows-1252"),
    "Cyrillic code page": (("рост,вес\n" + BODY).encode("cp1251"), 2, "code page"),
    "decimal commas": (EUROPEAN, 2, "decimal commas"),
    "decimal commas, tabs": (EUROPEAN.replace(";", "\t"), 2, "tabs"),
    "decimal commas, spaces": (EUROPEAN.replace(";", " "), 2, "spaces"),
    "decimal commas, quoted": ('"1,5","-2,25"\n30,"0,125"\n"-4,75",6\n', 1, "decimal commas"),
    "sep line": ("sep=;\n" + EUROPEAN, 3, "'sep=': line 1"),
    "padded cells": (CLEAN.replace(",", " \u00a0, "), 2, ""),
    "aligned": ("    x      y\n  1.5  -2.25\n 30\t\t0.125 \n-4.75\u00a0\u00a06\n", 2, "spaces"),
    "Markdown": ("|x|y|\n|---|---|\n|1.5|-2.25|\n|30|0.125|\n|-4.75|6|\n", 3, "ruled lines"),
    "Unicode minus": (CLEAN.replace("-", "\u2212"), 2, ""),
    "trailing delimiters": (CLEAN.replace("\n", ",\n"), 2, ""),
    "trailing delimiters below": ("x,y\n" + BODY.replace("\n", ",,\n"), 2, ""),
    "title": ("Results 2024\n" + CLEAN, 3, "title on line 1: 'Results 2024'"),
    "title with a comma": ("Results, 3 May\n" + CLEAN, 3, "title on line 1"),
    "title, no header": ("2024 results\n" + BODY, 2, "title on line 1"),
    "title, spaces": ("Run 3\n" + CLEAN.replace(",", " "), 3, "title on line 1"),
    "padded title": ("Results;\n;\n" + EUROPEAN, 4, "empty rows: line 2"),
    "units": ("x,y\n(kg),m/s\n" + BODY, 3, "units on line 2"),
    "dashes for units": ("x,y\n-,-\n" + BODY, 3, "units on line 2"),
    "serial dates": (labelled("Date,x,y\n", ["45301,", "45301,", "45310.5,"]), 2, "'Date': dates"),
    "comments": ('# it said,"no\n' + CLEAN + "# end\n", 3, "comments: lines 1, 6"),
    "comment after numbers": (CLEAN.replace("0.125", "0.125 # redone"), 2, "numbers: line 3"),
    "savetxt": (saved(np.savetxt, TRUTH, header="x y"), 2, "line 1 as the header"),
    "pandas index": (labelled(",x,y\n", ["7,", "7,", "2,"]), 2, "Set aside column 1"),
    "pandas header": ("0,1\n" + BODY, 2, "line 1 as the header"),
    "pandas both": (labelled(",0,1\n", ["0,", "1,", "2,"]), 2, "Set aside column 1"),
    "R": (labelled('"x","y"\n', ['"4",', '"9",', '"2",']), 2, "Set aside column 1"),
    "R, spaces": (labelled("x y\n", ["1 ", "2 ", "3 "]).replace(",", " "), 2, "column 1"),
    "text ids": (labelled("", ["ann,", "12e4,", '"b, c",']), 1, "column 1: text"),
    "ids with spaces": (labelled("who,x,y\n", ["run 1,", "run 2,", "run 3,"]), 2, "'who'"),
    "ids with spaces, tabs": (labelled("", ["a 7,", "b 9,", "c 4,"]).replace(",", "\t"), 1, "text"),
    "code fence": (f"```csv\n{CLEAN}```\n", 3, "lines 1, 6"),
    "dates": (labelled("day,x,y\n", ["1.5.2024,", "2.5.2024,", "3.5.2024,"]), 2, "'day'"),
    "named id": (labelled("ClientID,x,y\n", ["70,", "3,", "70,"]), 2, "'ClientID': an id"),
    "named index": (labelled("index,x,y\n", ["70,", "3,", "5,"]), 2, "'index': an id"),
    "id named #": (labelled("#,x,y\n", ["70,", "3,", "5,"]), 2, "'#': an id"),
    "id last": ("x,y,id\n1.5,-2.25,8\n30,0.125,a9\n-4.75,6,7\n", 2, "'id'"),
    "running id": (labelled("", ["1,", "2,", "3,"]), 1, "counts the rows"),
    "years as names": (labelled("land,2019,2020\n", ["a,", "b,", "c,"]), 2, "the header"),
    "totals": (labelled("who,x,y\n", ["a,", "b,", "c,"]) + "Total,27,4\n", 2, "line 5"),
    "totals, no label": (CLEAN + "26.75,3.875\n", 2, "line 5: it is the sum"),
    "remark": (CLEAN + "\nExported on 3 May\n", 2, "footer on line 6"),
}


@pytest.mark.parametrize(("content", "first_line", "told"), FORMS.values(), ids=FORMS)
def test_each_form_gives_the_clean_numbers_and_says_what_it_did(read, content, first_line, told):
    table = read(content)
    assert_array_equal(table.values, TRUTH)
    assert table.lines.tolist() == [first_line, first_line + 1, first_line + 2]
    assert told in " ".join(table.notes)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("7", [[7]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("100 200\n300 400\n", [[100, 200], [300, 400]]),
        ("1\n2\n3\n4\n", [[1], [2], [3], [4]]),
        ("1,7\n2,9\n3,8\n", [[1, 7], [2, 9], [3, 8]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("x,y\n1,.5\n2,.5\n3,.5\n", [[1, 0.5], [2, 0.5], [3, 0.5]]),
        ("index,y\n1.5,2\n2.5,3\n", [[1.5, 2], [2.5, 3]]),
        ("day,y\n3,45301\n9,45302\n", [[3, 45301], [9, 45302]]),
        ("who,x\nrun 1,5\nrun 2,7\n", [[5], [7]]),
        ("Ann,1.5\nMax,2.5\n", [[1.5], [2.5]]),
        ("mass\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("My samples\nmass\n1,5\n2\n3\n", [[1.5], [2], [3]]),
        ("Mass, kg\n1,5\n2,05\n", [[1.5], [2.05]]),
        ("id  sepal length\n11  2.5\n32  4.5\n", [[2.5], [4.5]]),
        ("results of run\na b c\n1 2 3\n", [[1, 2, 3]]),
        ("1,5\n2,05\n", [[1.5], [2.05]]),
        ("x\n1 234,5\n2 000\n", [[1234.5], [2000]]),
        ("1.234\t2.345\n", [[1.234, 2.345]]),
        ("1,234;0,5\n", [[1.234, 0.5]]),
        ("1.234;2\n3;1.234,5\n", [[1234, 2], [3, 1234.5]]),
        ('"1,234",2.5\n"1,234,567",3\n', [[1234, 2.5], [1234567, 3]]),
        ("1\u202f234,5;1'000\n", [[1234.5, 1000]]),
        ("x,y\n1,\nNA,2\n#N/A,inf\n3,4\n", [[1, NAN], [NAN, 2], [NAN, np.inf], [3, 4]]),
        ("NaN,NaN\n1.5,2\n", [[NAN, NAN], [1.5, 2]]),
        ("\t2\t3\n4\t\t6\n7\t8\t\n", [[NAN, 2, 3], [4, NAN, 6], [7, 8, NAN]]),
    ],
)
def test_close_calls(read, content, values):
    assert_array_equal(read(content).values, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('x,y\n2,3\n"1,234",4\n', "line 3: '1,234' is ambiguous"),
        ("x;y\n2;3\n1.234;4\n", "line 3: '1.234' is ambiguous"),
        ("x\ty\n2,5\t3\n1.234\t4\n", "line 3: '1.234' is ambiguous"),
        ("x;y\n2,5;3\n1.5;4\n", "line 3: '1.5' has a decimal point, but '2,5' on line 2"),
        ("x;y\n1.234,5;3\n12.34,5;4\n", "line 3: '12.34,5' in column 'x' is not a number"),
        ("1,5\n2,5\n3\n", "line 1: '1,5' may be one number or several"),
        (CLEAN + "7\n1,2\n", "line 5: '7' has 1 cell, but the table has 2 columns"),
        (CLEAN + "7,8,9\n", "line 5: '7,8,9' has 3 cells"),
        (CLEAN + "1_0,2\n", "line 5: '1_0' in column 'x'"),
        (CLEAN + "abc,def\n", "line 5: 'abc'"),
        (CLEAN + CLEAN, "line 5: 'x'"),
        (CLEAN + '1,"2\n3,4\n', "line 5: a quotation mark is never closed"),
        ("x,y\n1,5%\n2,6%\n", "line 2: '5%' in column 'y' is not a number; remove its unit"),
        ("1.5,oops\n" + BODY, "line 1: 'oops' in column 2"),
        ("1.5x,2.5x\n" + BODY, "line 1: '1.5x'"),
        ("1.5\n" + BODY, "line 1: '1.5' has 1 cell"),
        ("1;2\n" + BODY, "line 1: '1;2' has 1 cell"),
        ("1.5.2\n2.5\n3.5\n", "line 1: '1.5.2'"),
        ("x,y\noops\n" + BODY, "line 2: 'oops' has 1 cell"),
        ("x,y\nabc,def\n" + BODY, "line 2: 'abc,def' has no numbers"),
        ("mass\noops\n2.5\n3.5\n", "line 2: 'oops' has no numbers"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2: the row has 4 cells, but line 1 has 2 names"),
        ("x,y,z\n" + BODY, "line 2: the row has 2 cells, but line 1 has 3 names"),
        ("x,y\n1,2,\n3,4,5\n", "line 3: the row has 3 cells"),
        ("oops,2,\n1,2,3\n4,5,6\n", "line 1: 'oops'"),
        ("x,y\n", "no rows of numbers"),
        (" \n\n", "no rows of numbers"),
        ("", "empty"),
        (CLEAN.encode("utf-16")[:-1], "line 4: truncated"),
        (BODY * 5 + "\0\0", "line 16: binary data"),
        (bytes(range(256)), "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Excel"),
        (zipped({"xl/workbook.xml": ""}), "Excel"),
        (zipped({"data.csv": CLEAN}), "unpack it first"),
        (zipped({"x.npy": saved(np.save, TRUTH)}, zipfile.ZIP_BZIP2), "not packed as numpy"),
        (saved(np.save, TRUTH)[:-1], "truncated: it has 47 of 48 bytes"),
        (saved(np.save, TRUTH) * 2, "more data follows"),
        (saved(np.savez, TRUTH)[:-30], "truncated or damaged"),
        (saved(np.save, np.ones((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (saved(np.save, np.ones((0, 2))), r"shape \(0, 2\)"),
        (saved(np.save, [1j]), "real numbers"),
        (saved(np.savez, a=TRUTH, b=TRUTH), r"'a' \(3, 2\), 'b' \(3, 2\)"),
        (claiming((10**9, 10**9)), "the limit is 50,000,000"),
        (zipped({"x.npy": claiming((10**9, 20))}), "the limit is 50,000,000"),
        (b"1\n" * 10_000_001, "the limit is 10,000,000"),
        ((b"1," * 999 + b"1\n") * 30 + b"1\n" * 60_000, "the limit is 50,000,000"),
    ],
    ids=lambda own: own if isinstance(own, str) else "file",  # A zip holds the time of day.
)
def test_refusals_name_the_file_and_the_cause_in_one_line(read, path, content, message):
    with pytest.raises(UnreadableFile, match=message) as refusal:
        read(content)
    assert str(refusal.value).startswith(f"{path}: ")
    assert "\n" not in str(refusal.value)


def test_lines_are_those_of_the_file(read):
    table = read('"the\nname",x,y\r\n\r\n"a\n# b\n\nc",1,2\n,,\n# note\rd,3,4\n')
    assert table.values.tolist() == [[1, 2], [3, 4]]
    assert table.lines.tolist() == [4, 10]
    assert table.columns == ("x", "y")


def test_late_rows_are_held_to_the_same_rules(read):
    long = "x;y\n" + "1.250;7\n" * 12_000
    table = read(long + "2.000,5;\nSum;84000\n")
    assert table.values[[0, -2, -1], 0].tolist() == [1250, 1250, 2000.5]
    assert table.lines.tolist() == list(range(2, 12_003))
    with pytest.raises(UnreadableFile, match="line 12002: 'x7'"):
        read(long + "1;x7\n" + long[4:])


@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", " ."])
def test_irregular_rows_deep_in_a_long_file(read, rng, delimiter, decimal):
    truth = rng.normal(size=(7000, 99)).round(2)
    rows = [[f"s{i}", *map(str, row)] for i, row in enumerate(truth.tolist())]
    rows[1500][0] = '"two\nlines"'
    for row, column in (2500, 98), (2501, 0), (2501, 1):
        rows[row][column + 1], truth[row, column] = "NA" if delimiter == " " else "", NAN
    rows.insert(4500, ["#", *rows[0][1:]])
    rows.insert(5500, [""] * 100)

    def text():
        return "\n".join(map(delimiter.join, rows)).replace(".", decimal)

    table = read(text())
    assert_array_equal(table.values, truth)
    assert table.lines.tolist() == [n for n in range(1, 7004) if n not in (1502, 4502, 5502)]
    rows[3500].append("1")
    with pytest.raises(UnreadableFile, match=r"line 3502: .* has 101 cells"):
        read(text())


@given(
    seed=st.integers(0, 1000),
    shape=st.tuples(st.integers(2, 30), st.integers(1, 5)),
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    extras=st.sets(st.sampled_from(["title", "id"])),
)
def test_forms_combine(read, seed, shape, delimiter, decimal, quoting, encoding, extras):
    truth = np.random.default_rng(seed).normal(0, 100, shape)
    names = [f"größe_{column}" for column in range(shape[1])]
    rows = [names] + [[str(x).replace(".", decimal) for x in row] for row in truth]
    if "id" in extras:
        rows = [[line or "id", *row] for line, row in enumerate(rows)]
    text = io.StringIO()
    text.write("Results of trial 7\n" * ("title" in extras))
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(rows)
    table = read(text.getvalue().encode(encoding))
    assert_array_equal(table.values, truth)
    assert table.columns == tuple(names)


@pytest.mark.parametrize(
    "original",
    [FORMS["totals"][0].encode(), saved(np.save, TRUTH), saved(np.savez_compressed, TRUTH)],
    ids=["csv", "npy", "npz"],
)
def test_damage_gives_a_table_or_a_refusal_and_nothing_else(read, rng, original):
    for _ in range(200):
        damaged = bytearray(original)
        for place in rng.integers(len(damaged), size=3):
            damaged[place] = rng.choice(list(b'\n\t ,;"#-.09a(\xff'))
        try:
            table = read(damaged)
        except UnreadableFile:
            continue
        assert table.values.shape == (len(table.lines), len(table.columns))


@pytest.mark.parametrize(
    "content",
    [
        saved(np.save, np.asfortranarray(TRUTH, ">f4")),
        saved(np.save, np.rec.fromrecords(TRUTH, names="x,y")),
        saved(np.savez_compressed, TRUTH),
    ],
    ids=["Fortran order", "records", "npz"],
)
def test_arrays(read, content):
    table = read(content)
    assert_array_equal(table.values, TRUTH)
    assert (table.unit, table.lines.tolist()) == ("row", [1, 2, 3])


def test_an_archive_gives_its_only_matrix_or_all_of_its_arrays(read, path):
    table = read(saved(np.savez, y=["a", "b", "a"], x=TRUTH))
    assert table.notes == ("Read array 'x' and set aside 'y'.",)
    arrays = read_arrays(path)
    assert {name: array.tolist() for name, array in arrays.items()} == {
        "x": TRUTH,
        "y": ["a", "b", "a"],
    }


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickles_are_never_loaded(read, tmp_path, save):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(UnreadableFile, match="pickled Python objects"):
        read(saved(save, np.array([Trap()])))
    assert not (tmp_path / "ran").exists()


def test_a_zip_bomb_is_refused_by_its_directory(read):
    bomb = bytearray(zipped({"x.npy": b""}))
    size = bomb.index(b"PK\x01\x02") + 24
    bomb[size : size + 4] = (2**31).to_bytes(4, "little")
    with pytest.raises(UnreadableFile, match="2,147,483,648 bytes when unpacked"):
        read(bomb)


def test_paths_that_are_not_read_at_all(tmp_path):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    os.mkfifo(tmp_path / "fifo")
    (tmp_path / "text.npy").write_text(CLEAN)
    causes = {
        "sparse.csv": "1 GiB",
        "fifo": "a pipe",
        "text.npy": "not a NumPy file",
        "absent": "No such file",
        ".": "a folder",
    }
    for name, cause in causes.items():
        with pytest.raises(UnreadableFile, match=cause):
            read_table(tmp_path / name)


def test_a_workbook_reads_as_its_csv_would(read):
    book = openpyxl.Workbook()
    book.active["A1"] = "Notes only"
    sheet = book.create_sheet("Data")
    rows = [["Results 2024"], [], ["who", "x", "y"], *(["a\nb", *row] for row in TRUTH)]
    for row in [*rows, ["Total", 26.75, 3.875]]:
        sheet.append([None, *row])
    table = read(content := saved(book.save))
    assert_array_equal(table.values, TRUTH)
    assert (table.columns, table.lines.tolist()) == (("x", "y"), [4, 5, 6])
    assert "Read sheet 'Data' and set aside 'Sheet'." in table.notes
    with pytest.raises(UnreadableFile, match="damaged"):
        read(content[:100] + bytes(2000) + content[2100:])
    sheet["XFD1000"] = 1
    with pytest.raises(UnreadableFile, match="too large"):
        read(saved(book.save))


def test_parquet_keeps_numbers_flags_and_gaps(read):
    columns = {"id": [7, 8], "who": ["a", "b"], "x": [1.5, None], "flag": [True, False]}
    table = read(content := saved(pandas.DataFrame(columns, index=[5, 3]).to_parquet))
    assert_array_equal(table.values, [[1.5, 1], [NAN, 0]])
    assert (table.columns, table.unit) == (("x", "flag"), "row")
    with pytest.raises(UnreadableFile, match="Parquet file is truncated"):
        read(content[:-9])
    assert read("PAR1,y\n" + BODY).columns == ("PAR1", "y")


@pytest.mark.parametrize(
    "content",
    [
        "[1.5, 2.5, 3.5]",
        "[[1,2,3],\n[4,5,6],\n[7,8,9]]\n",
        "[\n  1.5,\n  2.5,\n]\n",
        "[1,2,3]\r\n[4,5,6]\r\n",
        "[1,2,3],\n[4,5,6],\n",
        "[[1,2,3],\n[4,5",
        '{"x": 1.5, "y": [1, 2, 3]}\n{"x": 2.5, "y": [4, 5, 6]}\n',
        '\ufeff\n// results\n[{"x]": 1, "y": 2}]',
        '{\n"x": [1, 2, 3]\n}'.encode("utf-16"),
        "[" + "1," * 2_100_000 + "1]",
    ],
    ids=lambda value: ascii(value[:16]),
)
def test_json_is_not_taken_for_csv(read, content):
    with pytest.raises(UnreadableFile, match="this is JSON"):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "[mm],[kg]\n" + BODY,
        "[2024]\n" + CLEAN,
        "{x},{y}\n" + BODY,
        labelled("", ["[0;10),", "[10;20),", "[20;30],"]),
    ],
    ids=["units", "title", "braces", "intervals"],
)
def test_brackets_alone_do_not_make_json(read, content):
    assert_array_equal(read(content).values, TRUTH)


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\r\n"), ("utf-16", "\r")])
def test_an_overlong_line_is_refused_before_the_file_is_loaded(read, monkeypatch, encoding, ending):
    monkeypatch.delattr("fedrobust.files.text.Text.of")
    content = f"1,2{ending}" * 50_000 + "1," * 2_000_001
    with pytest.raises(UnreadableFile, match=r"too large: the row on line 50001 .* 4,000,000"):
        read(content.encode(encoding))


def test_a_row_is_limited_wherever_it_stands_and_however_it_is_folded(read):
    with pytest.raises(UnreadableFile, match="too large: 100,001 columns on line 5"):
        read(CLEAN + "1," * 100_000 + "1\n")
    with pytest.raises(UnreadableFile, match="too large: the row on line 5"):
        read(CLEAN + f'"{"a" * 1000}\n",' * 4000)
    with pytest.raises(UnreadableFile, match="too large: the row on line 1"):
        read(f'1,"{"a" * 1000}\n",' * 4000)


def test_a_zip_with_a_huge_directory_is_not_opened(read):
    with pytest.raises(UnreadableFile, match=r"too large: .* in the zip's directory"):
        read(zipped({f"{number:060000}.npy": b"" for number in range(80)}))
