import datetime

import openpyxl
import pytest

from pyro_cle.formats.tables import grid as table_grid
from pyro_cle.formats.tables import values as table_values
from pyro_cle.formats.tables.data import read_data
from pyro_cle.formats.text import read_text

TABLE = [["time", "S"], [0, 5], [1.5, "7,5"]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_is_detected(path, encoding):
    path.write_bytes("time,Glück\r\n0,1\r".encode(encoding))
    assert read_text(path) == "time,Glück\n0,1\n"


def test_western_code_page_is_read_with_a_warning(path):
    path.write_bytes("time,Größe (µm)\n0,1".encode("cp1252"))
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert read_data(path).names == ["Größe (µm)"]


@pytest.mark.parametrize(("name", "encoding"), [("белок", "cp1251"), ("蛋白", "gbk")])
def test_other_code_pages_are_not_guessed(path, name, encoding):
    path.write_bytes(f"time,{name}\n0,1".encode(encoding))
    with pytest.raises(ValueError, match=f"line 1 is not UTF-8.*{name}' in {encoding}"):
        read_data(path)
    assert read_data(path, encoding=encoding).names == [name]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (b"time,S\n0,1\0", "line 2 holds a NUL"),
    ],
)
def test_other_formats_are_refused(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_data(path)


def test_the_sheet_with_a_table_is_found(path):
    offset = [["A title"], [], *([None, *row] for row in TABLE)]
    data = read_data(save_workbook(path, notes=[["Measured on Monday"]], counts=offset))
    assert (data.times.tolist(), data.values.tolist()) == ([0, 1.5], [[5], [7.5]])


def test_several_tables_need_a_sheet(path):
    save_workbook(path, one=TABLE, two=[["t", "I"], [0, 1]])
    with pytest.raises(ValueError, match=r"\['one', 'two'\] each hold a table"):
        read_data(path)
    with pytest.raises(ValueError, match="no sheet 'three'"):
        read_data(path, sheet="three")
    assert read_data(path, sheet="Two").names == ["I"]


@pytest.mark.parametrize("cell", ["=B2*2", "#DIV/0!", True, datetime.date(2024, 5, 1)])
def test_workbook_cells_that_are_not_numbers(path, cell):
    with pytest.raises(ValueError, match=r"sheet 'one': row 4, column 'S'.*not a finite number"):
        read_data(save_workbook(path, one=[*TABLE, [2, cell]]))


def test_limits_on_bytes(path, monkeypatch):
    with path.open("wb") as file:
        file.truncate(100_000_001)
    for reader in (read_data, read_text):
        with pytest.raises(ValueError, match="limit of 100 MB"):
            reader(path)
    monkeypatch.setattr(table_grid, "MAX_UNZIPPED_BYTES", 1000)
    with pytest.raises(ValueError, match="unzips to more than"):
        read_data(save_workbook(path, one=TABLE))


def test_limits_on_cells(path, monkeypatch):
    path.write_text("series,time,S\n" + "".join(f"{i},{i},1\n" for i in range(10)))
    monkeypatch.setattr(table_values, "MAX_CELLS", 99)
    with pytest.raises(ValueError, match=r"would be \(10, 10, 1\)"):
        read_data(path)
    monkeypatch.setattr(table_grid, "MAX_CELLS", 20)
    with pytest.raises(ValueError, match="more than the limit of 20 cells"):
        read_data(path)
