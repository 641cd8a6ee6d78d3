import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import frailtyzoo as fz

DATA = [["months", "died"], [1.5, "yes"], [2, "no"], [7, "yes"]]
STRICT = {
    "spreadsheetml/2006/main": "spreadsheetml/main",
    "officeDocument/2006/relationships": "officeDocument/relationships",
}


@pytest.fixture
def read(tmp_path):
    def read(sheets, edits=(), arrange=None, strict=False, **options):
        """`edits` replace XML, for what a spreadsheet writes and openpyxl does not. `arrange` gets the first sheet."""
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in (sheets if isinstance(sheets, dict) else {"Sheet": sheets}).items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if arrange:
            arrange(book.worksheets[0])
        book.save(tmp_path / "draft.xlsx")
        with zipfile.ZipFile(tmp_path / "draft.xlsx") as draft, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as final:
            for part in draft.namelist():
                text = draft.read(part).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
                for old, new in edits if "worksheets/" in part else ():
                    assert old in text
                    text = text.replace(old, new)
                for usual, new in STRICT.items() if strict else ():
                    text = text.replace(f"schemas.openxmlformats.org/{usual}", f"purl.oclc.org/ooxml/{new}")
                final.writestr(part, text)
        return fz.read_table(tmp_path / "t.xlsx", **options)

    return read


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_numeric_cells_have_no_locale(read, options):
    frame = read([["a", "b", "c"], [1.234, "2,5", 0.5], ["NA", "3,5", "1.234,5"], [2.125, 1.125, "7,25"]], **options)
    np.testing.assert_array_equal(frame.T, [[1.234, np.nan, 2.125], [2.5, 3.5, 1.125], [0.5, 1234.5, 7.25]])


def test_numeric_cells_do_not_settle_the_mark_of_text(read):
    with pytest.raises(fz.DataError, match=r"'1,234'.*decimal="):
        read([["a", "b"], [1.5, "1,234"], ["NA", "2,345"]])


def test_typed_cells_among_text(read):
    frame = read(
        [
            ["day", "flag", "label", "id", "empty"],
            [datetime.datetime(2020, 4, 20), True, 1.5, 7, None],
            ["13/04/2020", "FALSE", "high", "007", None],
            ["NA", False, 2, 8, None],
        ]
    )
    assert frame["day"].dt.day.tolist()[:2] == [20, 13] and pd.isna(frame["day"][2])
    assert frame["flag"].tolist() == [True, False, False]
    assert frame["label"].tolist() == ["1.5", "high", "2"]
    assert frame["id"].tolist() == ["7", "007", "8"]
    assert frame["empty"].isna().all()


def test_dates_that_the_spreadsheet_swapped_are_not_trusted(read):
    with pytest.warns(fz.DataWarning, match="day holds dates as text.*swapped"):
        frame = read([["day", "x"], [datetime.datetime(2020, 3, 4), 1], ["13/04/2020", 2]])
    assert frame["day"].dtype.kind != "M"


def test_long_identifiers(read):
    rows = [["id", "x"], [111, 1], [None, 1], [str(2**53 + 3), 1], [222, 1]]
    frame = read(rows, [("<v>111<", f"<v>{2**53 + 1}<"), ("<v>222<", f"<v>{2**53}<")])
    assert frame["id"].dropna().tolist() == [2**53 + 1, 2**53 + 3, 2**53]


FORMULAS = [["a", "b"], [1, "=A2*2"], [2, "=A3*2"]]


def test_a_formula_without_a_result_warns(read):
    with pytest.warns(fz.DataWarning, match="cells 'B3' hold formulas with no stored result"):
        frame = read(FORMULAS, [("A2*2</f><v/>", "A2*2</f><v>2</v>")])
    np.testing.assert_array_equal(frame["b"], [2, np.nan])
    with pytest.warns(fz.DataWarning, match="every formula stores the result 0"):
        read(FORMULAS, [("<v/>", "<v>0</v>")])


def test_a_formula_that_gave_empty_text_is_quiet(read):
    frame = read(FORMULAS, [("A2*2</f><v/>", "A2*2</f><v>2</v>"), ('r="B3"', 'r="B3" t="str"')])
    np.testing.assert_array_equal(frame["b"], [2, np.nan])


NOTES = {
    "Read me": [["Our trial"], ["Version", 2], ["Exported", datetime.datetime(2024, 5, 1)], ["=1+1"]],
    "Codebook": [["name", "meaning", "unit", "low", "high"], ["months", "follow-up", "months", 0, 60]],
}


@pytest.mark.parametrize("sheets", [{"Trial": DATA} | NOTES, NOTES | {"Trial": DATA}])
def test_the_one_sheet_of_data_is_found(read, sheets):
    assert read(sheets)["months"].tolist() == [1.5, 2, 7]


def test_an_unnamed_sheet_of_prose_is_passed_over_aloud(read):
    with pytest.warns(fz.DataWarning, match="'Sheet2' is read.*'Sheet1'"):
        assert len(read({"Sheet1": [["Ask Ana"], ["before you share this"]], "Sheet2": DATA})) == 3


def test_two_sheets_of_data_need_a_choice(read):
    with pytest.raises(fz.DataError, match=r"'2023', '2024'.*sheet="):
        read(NOTES | {"2023": DATA, "2024": DATA[:2]})


def merging(*ranges):
    return lambda sheet: [sheet.merge_cells(cells) for cells in ranges]


def test_merged_cells_hold_the_value_shown(read):
    rows = [["id", "left", "right"], ["a", 1, 2], [None, 3, None], ["b", 5, 6], [None, 7, 8]]
    with pytest.warns(fz.DataWarning, match="'A2:A3', 'B3:C3' are merged"):
        frame = read(rows, arrange=merging("A2:A3", "B3:C3"))
    assert frame.fillna("blank").to_numpy().tolist() == [["a", 1, 2], ["a", 3, 3], ["b", 5, 6], ["blank", 7, 8]]


def test_a_merged_title_and_heading_are_not_the_names(read):
    rows = [["Our trial"], ["id", "Outcome"], [None, "months", "died"], [1, 2.5, 1], [2, 7, 0]]
    with pytest.warns(fz.DataWarning, match="lines 1, 2 are titles"):
        frame = read(rows, arrange=merging("A1:C1", "A2:A3", "B2:C2"))
    assert frame.to_dict("list") == {"id": [1, 2], "months": [2.5, 7], "died": [1, 0]}


def test_a_record_that_is_two_rows_high_counts_once(read):
    assert read([["id", "t"], [1, 5], [], [2, 6]], arrange=merging("A2:A3", "B2:B3"))["t"].tolist() == [5, 6]


def test_strict_open_xml(read):
    edits = [('t="n"><v>111<', 't="d"><v>2024-02-01<')]
    frame = read([["months", "died", "seen"], [1.5, "yes", 111]], edits, strict=True)
    assert frame.iloc[0].tolist() == [1.5, "yes", pd.Timestamp("2024-02-01")]


def test_an_escaped_line_end_makes_no_level(read):
    frame = read([["arm_x000D_", "x"], ["a_x000D_", 1], ["a", 2], ["b_x000D_\nc", 3], ["b\nc", 4], ["p_x0041_", 5]])
    assert frame["arm"].tolist() == ["a", "a", "b\nc", "b\nc", "p_x0041_"]


def formatted(read, numbers, shown):
    """`shown` is a format's code, or the number of a built-in one."""

    def arrange(sheet):
        for cell in sheet["B"][1:]:
            cell.number_format = shown if isinstance(shown, str) else "0.0"
            if isinstance(shown, int):
                cell._style.numFmtId = shown

    return read([["id", "value"], *enumerate(numbers)], arrange=arrange)["value"]


@pytest.mark.parametrize("shown", ["h:mm", "[h]:mm", "[$-F400]h:mm:ss AM/PM", 'd"d" h:mm', 32])
def test_durations_of_over_a_day(read, shown):
    days = [0.5, 1, 1.25, 59.5, 60.5, 400]
    assert (formatted(read, days, shown) / pd.Timedelta(days=1)).tolist() == days


@pytest.mark.parametrize("shown", [27, 31, 56, 57, 71, 'yyyy"年"m"月"d"日"', "h:mm"])
def test_dates_in_any_format(read, shown):
    assert formatted(read, [45292, 45323], shown).tolist() == [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-02-01")]


def test_times_of_day_and_numbers_with_a_word_stay_so(read):
    assert formatted(read, [0.25, 0.5], "h:mm").tolist() == [datetime.time(6), datetime.time(12)]
    assert formatted(read, [3, 40], '0" days [h]"').tolist() == [3, 40]


def test_hidden_rows_are_read_aloud(read):
    with pytest.warns(fz.DataWarning, match=r"rows 3 are hidden.*\(1 of 3\)"):
        assert len(read(DATA, [('<row r="3"', '<row hidden="1" r="3"')])) == 3


def test_a_hidden_sheet_is_read_only_if_asked_or_alone(read):
    def hide(sheet):
        sheet.sheet_state = "hidden"
        sheet.parent.active = 1

    assert len(read({"Old": DATA[:3], "Trial": DATA}, arrange=hide)) == 3
    assert len(read({"Old": DATA[:3], "Trial": DATA}, arrange=hide, sheet="Old")) == 2
    assert len(read({"Trial": DATA} | NOTES, arrange=hide)) == 3


def test_the_older_format_is_read_alike():
    """The file has a hidden second sheet, durations as [h]:mm, a hidden last row, and one arm merged over two."""
    with pytest.warns(fz.DataWarning) as caught:
        frame = fz.read_table(Path(__file__).parents[1] / "files" / "awkward.xls")
    assert "'D2:D3' are merged" in str(caught[0].message) and "rows 4 are hidden" in str(caught[1].message)
    assert (frame["t"] / pd.Timedelta(days=1)).tolist() == [0.5, 1.5, 70.25]
    assert frame["day"].dt.strftime("%Y-%m-%d").tolist() == ["2023-03-16", "2023-03-17", "2023-03-18"]
    assert frame["id"].tolist() == [1, 2, 3] and frame["arm"].tolist() == ["a", "a", "b"]
