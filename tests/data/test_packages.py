"""Stata, SAS and SPSS files."""

import datetime
import pickle
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import frailtyzoo as fz

TRIAL = pd.DataFrame(
    {
        "months": np.arange(12) / 4,
        "born": [datetime.date(1948, 3, day) for day in range(1, 13)],
        "site": ["Orléans"] * 11 + [""],
    }
)


def check(frame):
    frame = frame.rename(columns=str.lower)
    assert frame["months"].tolist() == TRIAL["months"].tolist()
    assert frame["born"].dt.date.tolist() == TRIAL["born"].tolist()
    assert frame["site"][:11].tolist() == ["Orléans"] * 11 and pd.isna(frame["site"][11])


def sas7bdat(encoding, code):
    """TRIAL as a 32-bit, little-endian SAS data set: a header, a page of descriptions and a page of rows."""

    def block(size, *fields):
        content = bytearray(size)
        for offset, form, *values in fields:
            struct.pack_into("<" + form, content, offset, *values)
        return bytes(content)

    def listed(signature, body):
        return struct.pack("<IH6x", signature, len(body) + 8) + body + bytes(8)

    text = bytes(24) + b"months  born    site    DATE"
    names = b"".join(struct.pack("<3H2x", 0, 32 + 8 * k, len(name)) for k, name in enumerate(TRIAL))
    cells = b"".join(struct.pack("<2I2xBx", 8 * k, 8, kind) for k, kind in enumerate([1, 1, 2]))
    parts = [
        block(480, (0, "I", 0xF7F7F7F7), (20, "2I", 24, 12), (36, "I", 3), (60, "I", 12)),
        block(12, (0, "2I", 0xF6F6F6F6, 3)),
        listed(0xFFFFFFFD, text),
        listed(0xFFFFFFFF, names),
        listed(0xFFFFFFFC, cells),
        *(block(52, (0, "I", 0xFFFFFBFE), (34, "3H", 0, 56, length)) for length in (0, 4, 0)),
    ]
    fields = [(16, "3H", 0, len(parts), len(parts))]
    end = 4096
    for k, part in enumerate(parts):
        end -= len(part)
        fields += [(24 + 12 * k, "2I", end, len(part)), (end, f"{len(part)}s", part)]
    rows = [
        (24 + 24 * k, "2d8s", months, (born - datetime.date(1960, 1, 1)).days, site.encode(encoding).ljust(8))
        for k, (months, born, site) in enumerate(TRIAL.itertuples(index=False))
    ]
    magic = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    header = block(
        1024,
        (12, "20s", magic),
        (37, "B", 1),
        (70, "B", code),
        (196, "3I", 1024, 4096, 2),
        (216, "8s", b"9.0401M0"),
    )
    return header + block(4096, *fields) + block(4096, (16, "2H", 0x100, 12), *rows)


WRITERS = {
    "5.xpt": lambda path: pyreadstat.write_xport(TRIAL, str(path), file_format_version=5),
    "8.xpt": lambda path: pyreadstat.write_xport(TRIAL, str(path), file_format_version=8),
    "t.dta": lambda path: pyreadstat.write_dta(TRIAL, str(path)),
    "12.dta": lambda path: pyreadstat.write_dta(TRIAL, str(path), version=12),
    "latin.dta": lambda path: TRIAL.astype({"born": "M8[s]"}).to_stata(path, version=117),
    "t.sav": lambda path: pyreadstat.write_sav(TRIAL, str(path)),
    "t.zsav": lambda path: pyreadstat.write_sav(TRIAL, str(path), compress=True),
    "utf8.sas7bdat": lambda path: path.write_bytes(sas7bdat("utf-8", 20)),
    "wlatin1.sas7bdat": lambda path: path.write_bytes(sas7bdat("cp1252", 62)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_row_with_its_dates_and_accents(tmp_path, name):
    WRITERS[name](tmp_path / name)
    check(fz.read_table(tmp_path / name))
    check(fz.read_table((tmp_path / name).rename(tmp_path / "données.csv")))
    (tmp_path / name).write_bytes((tmp_path / "données.csv").read_bytes()[:-100])
    with pytest.raises(fz.DataError, match="cut short"):
        fz.read_table(tmp_path / name)


def test_old_stata_may_hold_utf8(tmp_path):
    path = tmp_path / "t.dta"
    pyreadstat.write_dta(pd.DataFrame({"g": [1]}), str(path), version=13, variable_value_labels={"g": {1: "Ávila"}})
    assert fz.read_table(path)["g"][0] == "Ávila"


def test_spss_portable(tmp_path):
    pyreadstat.write_por(TRIAL[["months", "born"]], str(tmp_path / "t.por"))
    assert fz.read_table(tmp_path / "t.por")["BORN"].dt.date.tolist() == TRIAL["born"].tolist()


def test_a_transport_file_does_not_declare_its_encoding(tmp_path):
    path = tmp_path / "t.xpt"
    WRITERS["5.xpt"](path)
    path.write_bytes(path.read_bytes().replace("Orléans".encode(), "Orléans ".encode("cp1252")))
    with pytest.warns(fz.DataWarning, match="Windows-1252"):
        check(fz.read_table(path))
    check(fz.read_table(path, encoding="latin-1"))
    with pytest.raises(fz.DataError, match="cannot be read in utf8"):
        fz.read_table(path, encoding="utf8")


def test_a_transport_file_of_two_tables_is_refused(tmp_path):
    path = tmp_path / "t.xpt"
    WRITERS["5.xpt"](path)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(fz.DataError, match="2 SAS data sets"):
        fz.read_table(path)


@pytest.mark.parametrize(
    ("name", "display", "number", "expected"),
    [
        ("t.dta", "%tdDD/NN/CCYY", 366, "1961-01-01"),
        ("t.dta", "%-td", -1, "1959-12-31"),
        ("t.dta", "%tcDDmonCCYY_HH:MM", 90_000_000, "1960-01-02 01:00"),
        ("t.dta", "%tw", 53, "1961-01-08"),
        ("t.dta", "%tm", -1, "1959-12-01"),
        ("t.dta", "%tq", 5, "1961-04-01"),
        ("t.dta", "%th", 3, "1961-07-01"),
        ("t.dta", "%ty", 2020, "2020-01-01"),
        ("t.xpt", "WORDDATE18.", 31, "1960-02-01"),
        ("t.xpt", "YYMMDD10.", 31, "1960-02-01"),
        ("t.xpt", "DATETIME20.", 3600, "1960-01-01 01:00"),
        ("t.sav", "EDATE10", 141_428 * 86_400, "1970-01-01"),
    ],
)
def test_dates_in_any_display_format(tmp_path, name, display, number, expected):
    write = {"t.dta": pyreadstat.write_dta, "t.xpt": pyreadstat.write_xport, "t.sav": pyreadstat.write_sav}[name]
    write(pd.DataFrame({"day": [number, np.nan], "x": 1.0}), str(tmp_path / name), variable_format={"day": display})
    day = fz.read_table(tmp_path / name)["day"]
    assert day[0] == pd.Timestamp(expected) and pd.isna(day[1])


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def labelled(frame, **labels):
        path = tmp_path / f"t.{request.param}"
        getattr(pyreadstat, f"write_{request.param}")(frame, str(path), variable_value_labels=labels)
        return fz.read_table(path)

    return labelled


def test_a_measurement_with_a_labelled_code_stays_numeric(labelled, eyes):
    ages = eyes["age"].mask(eyes.index < 3, -9)
    with pytest.warns(fz.DataWarning, match=r"age is read as numbers.*-9 is 'refused' \(3 of 394 rows\)"):
        assert labelled(eyes.assign(age=ages), age={-9: "refused"})["age"].tolist() == ages.tolist()
    assert labelled(eyes, age={-9: "refused"})["age"].tolist() == eyes["age"].tolist()


def test_a_factor_keeps_its_labels_in_the_order_of_their_codes(labelled):
    arm = labelled(pd.DataFrame({"arm": [2, 1, np.nan]}), arm={1: "placebo", 2: "active", 3: "unused"})["arm"]
    assert arm.cat.categories.tolist() == ["placebo", "active"] and arm.cat.codes.tolist() == [1, 0, -1]


def test_two_codes_with_one_label_stay_apart(labelled):
    with pytest.warns(fz.DataWarning, match="several codes labelled 'other'"):
        frame = labelled(pd.DataFrame({"g": [1, 2, 3]}), g={1: "lung", 2: "other", 3: "other"})
    assert frame["g"].tolist() == ["lung", "other (2)", "other (3)"]


def test_a_factor_may_lack_a_label(labelled):
    with pytest.warns(fz.DataWarning, match="g is read as a factor, and has no label for '0'"):
        assert labelled(pd.DataFrame({"g": [0, 0, 1]}), g={1: "relapse"})["g"].tolist() == ["0", "0", "relapse"]


def test_values_that_spss_declares_missing_are_missing(tmp_path):
    options = {"missing_ranges": {"age": [-9]}, "variable_value_labels": {"age": {-9: "refused"}}}
    pyreadstat.write_sav(pd.DataFrame({"age": [50, -9, 60]}), str(tmp_path / "t.sav"), **options)
    np.testing.assert_array_equal(fz.read_table(tmp_path / "t.sav")["age"], [50, np.nan, 60])


def estimates(formula, frame):
    return fz.AdditiveFrailty(formula, frame).estimate(random_seed=1).summary()["estimate"]


@pytest.mark.parametrize("event", ["d", "d == 1", 'd == "relapse"', "d > 0", "d %in% [1]", "!(d == 0)"])
def test_a_labelled_event_is_both_its_label_and_its_code(labelled, eyes, event):
    frame = labelled(eyes, status={0: "in remission", 1: "relapse"}, trt={0: "none", 1: "laser"})
    frame = pickle.loads(pickle.dumps(frame.rename(columns={"status": "d"})[4:].copy()))
    found = estimates(f"Surv(futime, {event}) ~ trt", frame)
    expected = estimates("Surv(futime, status) ~ trt", eyes[4:])
    assert found["trt[laser]"] == pytest.approx(expected["trt"])


def test_labels_outrank_codes(labelled, eyes):
    expected = estimates("Surv(futime, status) ~ trt", eyes)["trt"]
    reversed_codes = eyes.assign(status=1 - eyes["status"])
    frame = labelled(reversed_codes, status={0: "dead", 1: "alive"}, trt={0: "10", 1: "20"})
    assert estimates("Surv(futime, status) ~ I(trt)", frame).iloc[0] == pytest.approx(expected / 10)
    frame = labelled(reversed_codes, status={0: "dead", 1: "still followed"})
    with pytest.raises(fz.DataError, match="which of them is the event is not known"):
        fz.AdditiveFrailty("Surv(futime, status) ~ trt", frame)
