import datetime

import numpy as np
import pandas as pd
import pyarrow.parquet
import pyreadstat
import pytest

import frailtyzoo as fz

CLEAN = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "months": [1.5, 1234.25, 0.125, np.nan],
        "centre": ["Zürich", "a, b", "Oslo", "Oslo"],
        "seen": pd.to_datetime(["2024-02-01", "2024-12-25", "2023-01-13", "2023-03-04"]),
        "died": [0, 1, 0, 1],
    }
)
TEXT = CLEAN.to_csv(index=False)


def csv(**options):
    return CLEAN.to_csv(index=False, **options).encode()


def check(frame):
    pd.testing.assert_frame_equal(
        frame.astype({"centre": object, "seen": "M8[ns]"}),
        CLEAN.astype({"centre": object, "seen": "M8[ns]"}),
        check_dtype=False,
    )


@pytest.fixture
def read(tmp_path):
    def read(content, name="trial.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return fz.read_table(tmp_path / name, **options)

    return read


QUIET = {
    "plain": csv(),
    **{encoding: TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"separator {sep!r}": csv(sep=sep, na_rep="NA") for sep in ";\t| "},
    **{f"line end {end!r}": csv(lineterminator=end) for end in ("\r\n", "\r")},
    **{
        f"dates {form}": csv(date_format=form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%d%b%Y",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    },
    **{f"missing {word}": csv(na_rep=word) for word in ("NA", ".", "#N/A", "-")},
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "thousands": csv(sep=";", decimal=",").replace(b"1234", b"1.234"),
    "all quoted": csv(quoting=1),
    "separator hint": b"sep=;\n" + csv(sep=";"),
    "empty rows": "\n,,,,\n" + TEXT.replace("\n2", "\n\n,,,,\n2") + "\n\n",
    "stray spaces": csv(sep=";").replace(b";", b" ; ").replace(b"Oslo", "\xa0Oslo".encode(), 1),
    "empty columns": TEXT.replace("\n", ",,\n"),
}


@pytest.mark.parametrize("form", QUIET)
def test_text_as_people_save_it(read, form):
    check(read(QUIET[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Our trial\nExported 2024, May\n\n" + TEXT, "lines 1, 2 are titles"),
        ("Our trial,,,,\n" + TEXT + "Source: registry,,,,\n", "lines 1, 7 are titles"),
        (TEXT.replace("\n3", "\nid,months,centre,seen,died\n3"), "lines 4"),
        (TEXT + "Total,1235.875,,,2\n", "lines 6 are"),
        (TEXT.replace("\n1", "\n,(months),,,0/1 code\n1"), "lines 2 are"),
        (TEXT.encode("cp1252"), "Windows-1252: line 2 has 'Zürich'"),
    ],
)
def test_what_is_skipped_or_assumed_is_said(read, content, message):
    with pytest.warns(fz.DataWarning, match=message):
        check(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no row of column names"),
        ("a,a\n1,2\n", "more than one column named 'a'"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "lines 3 have more cells"),
        ("a,b,c\n1,2,3\n1,2,3\n4,5", "cut short"),
        ('a,b\n1,"x\n2,y\n3,z\n4,w\n', "quote in line 2"),
        ("a;b\n1.234;2\n5.678;3\n", "'1.234'.*decimal="),
        ('a,b\n"1,234",2\n"5,678",3\n', "'1,234'.*decimal="),
        ("a,b\né,1\nü,2\n".encode() + b"\xe9,3\n", "UTF-8 but for line 4"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"PK\x03\x04broken", "cannot be read as Excel"),
        (bytes(range(256)), "not text"),
    ],
)
def test_what_cannot_be_read_names_the_file_and_the_cause(read, content, message):
    with pytest.raises(fz.DataError, match=message) as caught:
        read(content)
    assert "trial.csv" in str(caught.value)


def test_options_settle_what_is_ambiguous(read):
    assert read("a;b\n1.234;2\n", decimal=",")["a"][0] == 1234
    assert read("a,b\nЖ,2\n".encode("cp1251"), encoding="cp1251")["a"][0] == "Ж"
    assert read("x,y\na,b\n1,2\n", header=2)["a"][0] == 1
    with pytest.warns(fz.DataWarning, match="dayfirst"):
        assert read("a,b\n01/02/2024,1\n")["a"][0] == "01/02/2024"
    assert [read("a,b\n01/02/2024,1\n", dayfirst=first)["a"][0].month for first in (True, False)] == [2, 1]


def test_numbers_in_other_spellings(read):
    assert read("a,b\n(4),x\n2.5-,y\n−1,z\n４６．５,w\n")["a"].tolist() == [-4, -2.5, -1, 46.5]


def test_labels_are_not_merged(read):
    frame = read(f"a,b,c\n007,{2**60},None\n7,{2**60 + 1},Some\n")
    assert frame.nunique().tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("cells", "years"),
    [
        (["15/03/48", "01/02/01"], [1948, 2001]),
        (["3/15/48 10:30", "2/29/00 1:05 PM"], [1948, 2000]),
        (["25JUN62", "01JAN05"], [1962, 2005]),
        (["25JUN62:10:30:00", "01JAN2005:00:00:00"], [1962, 2005]),
        (["25-Jun-62", "25-Jun-2062"], [1962, 2062]),
        (["June 25, 62", "May 1, 1910"], [1962, 1910]),
    ],
)
def test_two_digit_years_warn_and_stay_in_the_past(read, cells, years):
    with pytest.warns(fz.DataWarning, match=f"born has years of two digits.*'{cells[0][:7]}.*' as {years[0]}"):
        frame = read("id;born\n" + "".join(f"1;{cell}\n" for cell in cells) + "2;\n")
    assert frame["born"].dt.year.tolist()[:2] == years and pd.isna(frame["born"][2])


def test_the_century_turns_at_today(read):
    today = datetime.date.today()
    soon = today + datetime.timedelta(days=2)
    with pytest.warns(fz.DataWarning, match="two digits"):
        frame = read(f"id,born\n1,{today:%d/%m/%y}\n2,{soon:%d/%m/%y}\n", dayfirst=True)
    assert frame["born"].dt.year.tolist() == [today.year, soon.year - 100]


def test_spellings_that_look_alike_are_one_label(read):
    frame = read("cafe\u0301,site,n\nZu\u0308rich,Ａ１,1\nZürich,A1,2\nZürich,（東）,3\n")
    assert frame["café"].tolist() == ["Zürich"] * 3
    assert frame["site"].tolist() == ["A1", "A1", "（東）"]


def test_cells_with_a_unit_take_the_decimal_mark_of_the_file(read):
    rows = [f"{k}.250 €" for k in range(1, 13)]
    with pytest.warns(fz.DataWarning, match="cost is read as numbers in the unit '€': '1.250 €' is 1250"):
        frame = read("cost;x;dose\n" + "".join(f"{cell};0,5;2,5 mg\n" for cell in rows))
    assert frame["cost"].tolist() == list(range(1250, 13000, 1000)) and frame["dose"][0] == "2,5 mg"
    alone = "cost;x\n" + "".join(f"{cell};1\n" for cell in rows)
    with pytest.warns(fz.DataWarning, match="whose decimal mark is not clear"):
        read(alone)
    with pytest.warns(fz.DataWarning, match="is 1250"):
        assert read(alone, decimal=",")["cost"][1] == 2250


LONG = [2**53 + 1, 2**53, None, 2**62 + 1]


@pytest.mark.parametrize("spelling", ["{}", "{}.0", '="{}"'])
def test_long_identifiers_in_text(read, spelling):
    cells = ["" if own is None else spelling.format(own) for own in LONG]
    assert read("id,x\n" + "".join(f"{cell},1\n" for cell in cells))["id"].dropna().tolist() == [*LONG[:2], LONG[3]]


def test_long_identifiers_beside_a_fraction_are_labels(read):
    assert read(f"id,x\n{2**53},1\n{2**53 + 1},1\n1.5,1\n")["id"].nunique() == 3


@pytest.mark.parametrize(("kind", "shift"), [("int64", 0), ("uint64", 2**63)])
def test_long_identifiers_in_parquet(tmp_path, kind, shift):
    ids = [own and own + shift for own in LONG]
    pyarrow.parquet.write_table(pyarrow.table({"id": pyarrow.array(ids, kind)}), tmp_path / "t.parquet")
    assert fz.read_table(tmp_path / "t.parquet")["id"].dropna().tolist() == [*ids[:2], ids[3]]


def test_identifiers_that_a_spreadsheet_rounded_are_named(read):
    with pytest.warns(fz.DataWarning, match="id holds numbers such as 1.23457e.17.*merged"):
        read("id,x\n1.23457E+17,1\n1.23457E+17,2\n")


def test_the_index_counts_from_zero(read):
    pd.testing.assert_index_equal(read("a,b\n\n1,2\n3,4\n").index, pd.RangeIndex(2), exact=True)


def test_a_file_past_the_limit_is_refused_at_once(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(fz.DataError, match=r"limit is 256.0 MiB"):
        fz.read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("t.xlsx", lambda path: CLEAN.to_excel(path, index=False, startrow=2, startcol=1)),
        ("t.parquet", CLEAN.to_parquet),
        ("t.dta", lambda path: CLEAN.to_stata(path, write_index=False, version=118)),
    ],
)
def test_other_formats(tmp_path, name, write):
    write(tmp_path / name)
    check(fz.read_table(tmp_path / name))
    check(fz.read_table((tmp_path / name).rename(tmp_path / "misnamed.csv")))
    (tmp_path / name).write_bytes((tmp_path / "misnamed.csv").read_bytes()[:300])
    with pytest.raises(fz.DataError, match="cut short"):
        fz.read_table(tmp_path / name)


def test_sas_transport(tmp_path, eyes):
    pyreadstat.write_xport(eyes, str(tmp_path / "eyes.xpt"), file_format_version=5)
    pd.testing.assert_frame_equal(fz.read_table(tmp_path / "eyes.xpt"), eyes, check_dtype=False, atol=0)


def test_a_workbook_with_two_sheets_needs_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        CLEAN.iloc[:1].to_excel(book, sheet_name="notes")
        CLEAN.assign(months=["1,5", "1234,25", "0,125", "NA"]).to_excel(book, sheet_name="rows", index=False)
    with pytest.raises(fz.DataError, match="'notes', 'rows'"):
        fz.read_table(tmp_path / "t.xlsx")
    check(fz.read_table(tmp_path / "t.xlsx", sheet="rows"))


@pytest.mark.parametrize(
    "comments",
    [
        "#Patient,Follow-up,Centre,Last seen,Died\n#NUMBER,NUMBER,STRING,DATE,NUMBER\n#1,1,1,1,1\n",
        '#Source: registry, "draft; 2024\n\n',
        "".join(f"##key{k}=a;b;c\n" for k in range(300)),
        "Our trial\n#a,b,c,d,e\n",
    ],
    ids=["as wide as the table", "an open quote", "many", "under a title"],
)
def test_lines_of_hashes_above_the_header_are_skipped(read, comments):
    with pytest.warns(fz.DataWarning, match="are skipped"):
        check(read(comments + TEXT))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("#,t\n1,5\n2,6\n", ["#", "t"]),
        ("#id,t\n#1,5\n#2,6\n", ["#id", "t"]),
        ("#id,t\n#1,5\n2,6\n", ["#id", "t"]),
        ("#made,today\n#id,t\n1,5\n2,6\n", ["#id", "t"]),
        ("#who,when,\nid,t,\n1,6,\n", ["id", "t"]),
        ("#row,who,when\n,id,t\n0,1,6\n", ["unnamed_1", "id", "t"]),
        ("# id,t\n1,5\n2,6\n", ["id", "t"]),
        ("# id t\n1 5\n2 6\n", ["id", "t"]),
    ],
)
def test_a_header_may_itself_begin_with_a_hash(read, lenient, text, names):
    frame = read(text)
    assert list(frame) == names and frame["t"].tolist()[-1] == 6


def test_east_asian_dates_as_text(read):
    frame = read("day,x\n2024年2月1日,1\n2024년 12월 25일,2\n")
    assert frame["day"].tolist() == [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-12-25")]
