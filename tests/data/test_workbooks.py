import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import frailtyzoo as fz

DATA = [["months", "died"], [1.5, "yes"], [2, "no"], [7, "yes"]]


@pytest.fixture
def read(tmp_path):
    def read(sheets, edits=(), **options):
        """`edits` replace XML, for what a spreadsheet writes and openpyxl does not."""
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in (sheets if isinstance(sheets, dict) else {"Sheet": sheets}).items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "draft.xlsx")
        with zipfile.ZipFile(tmp_path / "draft.xlsx") as draft, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as final:
            for part in draft.namelist():
                text = draft.read(part).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
                for old, new in edits if "worksheets/" in part else ():
                    assert old in text
                    text = text.replace(old, new)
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
