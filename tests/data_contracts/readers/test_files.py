"""Files as they are really saved give the same ledger, or a message that names the cause."""

import gzip
import io
import zipfile
from datetime import date

import duckdb
import openpyxl
import polars as pl
import pytest
import xlsxwriter
from ledgers import CLAIMS, END, PAID, TRANSACTIONS, digest, found, load, sample, write

from runoff.data_contracts.contract.findings import ContractError
from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.errors import InputError
from runoff.data_contracts.layouts.extract import extract_from_frames
from runoff.data_contracts.readers import limits
from runoff.data_contracts.readers.tables import read_table
from runoff.tasks.settings.file import settings_from

pytestmark = pytest.mark.usefixtures("quick_gate")

FRAMES = {
    name: pl.read_csv(io.StringIO(text), try_parse_dates=True)
    for name, text in {"claims": CLAIMS, "transactions": TRANSACTIONS}.items()
}
RESAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "tab": lambda text: text.replace(",", "\t"),
    "semicolon and comma": lambda text: text.replace(",", ";").replace(".", ","),
    "declared separator": lambda text: "sep=|\n" + text.replace(",", "|"),
    "titles": lambda text: "Extract, December\nRun by: finance\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n"),
    "spaces": lambda text: text.replace(",", " ,\u00a0"),
    "names": lambda text: text.replace("claim_id", " Claim ID").replace("_date", " Date"),
    "quotes": lambda text: '"' + text.replace(",", '","').replace("\n", '"\n"')[:-1],
    "empty columns": lambda text: text.replace("\n", ",,\n"),
    "remark": lambda text: text + "\n(6 rows affected)\n",
    "no last newline": str.rstrip,
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory, quick_gate):
    return digest(sample(tmp_path_factory.mktemp("clean")))


def test_the_sample_has_its_known_state_and_007_is_not_7(tmp_path):
    snapshot = sample(tmp_path).ledger.as_of(END)
    assert snapshot.paid_to_date == pytest.approx(PAID)
    assert snapshot.claims.select("claim_id", "is_open", "case_reserve").rows() == [
        ("007", False, 0),
        ("7", True, 9000.75),
        ("A-3", False, 0),
    ]


@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
def test_a_resaved_file_is_the_same_ledger(tmp_path, clean, resave):
    assert digest(load(tmp_path, claims=resave(CLAIMS), transactions=resave(TRANSACTIONS))) == clean


@pytest.mark.parametrize("label", ["Total", "Grand total:", ""])
def test_a_total_row_is_left_out_and_named(tmp_path, clean, label):
    checked = sample(tmp_path, transactions=f"{TRANSACTIONS}{label},,{PAID},\n")
    assert digest(checked) == clean
    assert "row 8 was left out" in found(checked)["reading"]


def test_a_level_is_the_same_however_its_spaces_and_accents_are_encoded(tmp_path):
    claims = CLAIMS.replace("Zürich", "Zu\u0308rich\u00a0 Nord", 1).replace("Zürich", "Zürich Nord")
    assert sample(tmp_path, claims=claims).ledger.covariates["region"].n_unique() == 2


def test_a_total_row_that_does_not_add_up_is_reported(tmp_path):
    checked = sample(tmp_path, transactions=f"{TRANSACTIONS}Total,,20000.00,\n")
    assert "rows add up to 14,484.81" in found(checked)["reading"]


@pytest.mark.parametrize(
    "nothing", ["9999-12-31", "31/12/9999", "NA", "NULL", "1900-01-01", "0000-00-00"]
)
def test_a_placeholder_for_the_closing_date_means_open(tmp_path, clean, nothing):
    assert digest(sample(tmp_path, claims=CLAIMS.replace(",,", f",{nothing},"))) == clean


def test_any_date_column_settles_the_order_for_its_file(tmp_path, clean):
    claims = CLAIMS.replace("2020-01-09", "09/01/2020")
    with pytest.raises(InputError, match="day_first"):
        sample(tmp_path, claims=claims)
    assert digest(sample(tmp_path, claims=claims.replace("2020-09-30", "30/09/2020"))) == clean
    assert digest(sample(tmp_path, "ledger.day_first = true", claims=claims)) == clean


def test_another_alphabet_needs_its_encoding(tmp_path):
    claims = CLAIMS.replace("Zürich", "Москва").replace("Genève", "Казань").encode("cp1251")
    with pytest.raises(InputError, match=r"row 2.*encoding"):
        sample(tmp_path, claims=claims)
    checked = sample(tmp_path, 'ledger.encoding = "cp1251"', claims=claims)
    assert checked.ledger.covariates["region"][0] == "Москва"


def test_rows_keep_their_lines_past_titles_gaps_and_cells_of_two_lines(tmp_path):
    write(tmp_path, t='Title\n\na,b\n1,"two\nlines"\n\n2,x\n')
    assert read_table(tmp_path / "t.csv").lines.to_list() == [4, 7]


@pytest.mark.parametrize(
    ("damaged", "line"),
    [(TRANSACTIONS.replace("1234.56", "1,234.56"), 2), (TRANSACTIONS[:-5], 7)],
    ids=["unquoted separator", "cut off"],
)
def test_cells_that_slip_are_refused(tmp_path, damaged, line):
    with pytest.raises(ContractError, match=f"do not line up .*row {line}"):
        sample(tmp_path, transactions=damaged)


def test_stray_quotation_marks_swallow_no_rows(tmp_path):
    with pytest.raises(InputError, match=r"row 3.*never closed"):
        sample(tmp_path, claims=CLAIMS.replace("Genève", '"Genève'))
    with pytest.raises(ContractError, match="do not line up"):
        sample(tmp_path, claims=CLAIMS.replace("Genève", '"Genève').rstrip() + '"\n')


def test_two_columns_of_one_name_are_refused(tmp_path):
    with pytest.raises(InputError, match='two columns named "paid"'):
        sample(tmp_path, transactions=TRANSACTIONS.replace("case_reserve", "paid"))


def test_a_large_file_falls_back_to_text_for_one_odd_amount(tmp_path):
    rows = "a,10.25\n" * 140_000
    for last, kind in (("1.5", pl.Float64), ("(1.5)", pl.String), ("nan", pl.String)):
        write(tmp_path, t=f"id,paid\n{rows}b,{last}\n")
        assert read_table(tmp_path / "t.csv", amounts=["paid"]).cells["paid"].dtype == kind


def test_sheets_are_found_by_name_and_rows_keep_their_numbers(tmp_path, clean):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Extract for the year end")
        FRAMES["claims"].write_excel(book, "Claims", position="B4")
        FRAMES["transactions"].write_excel(book, "Paid")
    assert read_table(tmp_path / "book.xlsx", usual_name="claims").lines.to_list() == [5, 6, 7]
    settings = '[ledger]\nclaims = "book.xlsx"\ntransactions = { path = "book.xlsx", sheet = "%s" }'
    assert digest(load(tmp_path, settings % "Paid")) == clean
    with pytest.raises(InputError, match='Did you mean "Paid"'):
        load(tmp_path, settings % "Payd")
    with pytest.raises(InputError, match=r"several sheets \(Claims, Paid\)"):
        load(tmp_path, 'ledger.file = "book.xlsx"')


def test_an_error_in_a_sheet_is_not_taken_for_an_empty_cell(tmp_path):
    write(tmp_path, claims=CLAIMS)
    with xlsxwriter.Workbook(tmp_path / "transactions.xlsx") as book:
        FRAMES["transactions"].write_excel(book, sheet := book.add_worksheet())
        sheet.write_formula("C3", "=1/0", None, "#DIV/0!")
    with pytest.raises(ContractError, match=r'row 3.*"#DIV/0!"'):
        load(tmp_path)


def test_a_number_in_a_sheet_is_never_in_doubt_but_text_is(tmp_path):
    def paid(cell):
        book = openpyxl.Workbook()
        for row in (["Payments"], ["claim_id", "date", "paid"], ["7", date(2020, 5, 1), cell]):
            book.active.append(row)
        book.save(tmp_path / "transactions.xlsx")
        return load(tmp_path, claims=CLAIMS).ledger.transactions["paid"].sum()

    assert paid(1.234) == 1.234
    with pytest.raises(InputError, match="two ways"):
        paid("1.234")
    with pytest.raises(InputError, match="C3 has no stored result"):
        paid("=1+1")


@pytest.mark.parametrize("far", ["XFD1", "BAA100000"])
def test_a_stray_cell_far_out_does_not_fill_the_memory(tmp_path, far):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write(far, 1)
    with pytest.raises(InputError, match="the limit is"):
        read_table(tmp_path / "book.xlsx")


@pytest.fixture
def database(tmp_path):
    with duckdb.connect(tmp_path / "db.duckdb") as connection:
        for name, frame in FRAMES.items():
            connection.from_arrow(frame.to_arrow()).create(name)
    return '[ledger]\nclaims = "db.duckdb"\ntransactions = { path = "db.duckdb", %s }'


@pytest.mark.parametrize("part", ['table = "transactions"', 'query = "FROM transactions;"'])
def test_a_table_or_query_of_a_database_is_read(tmp_path, clean, database, part):
    assert digest(load(tmp_path, database % part)) == clean


def test_a_query_can_neither_write_nor_read_other_files(tmp_path, database):
    other = write(tmp_path / "other", t=TRANSACTIONS) / "t.csv"
    for query, reason in (
        ("DROP TABLE claims", "one SELECT"),
        (f"FROM '{other}'", "cannot be read"),
    ):
        with pytest.raises(InputError, match=reason):
            load(tmp_path, database % f'query = "{query}"')


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.DataFrame.to_pandas])
def test_frames_give_the_same_ledger_as_files(clean, convert):
    extract = extract_from_frames(settings_from({}), *map(convert, FRAMES.values()))
    assert digest(validate(extract)) == clean


def test_loss_runs_in_a_set_of_files_take_their_dates_from_their_names(tmp_path):
    write(
        tmp_path / "runs",
        run_2020_12_31=(
            "claim_id,accident_date,report_date,cumulative_paid\n1,2020-01-01,2020-02-01,10.5\n"
        ),
        run_202106=(
            "Cumulative Paid;Claim ID;accident_date;report_date\n1.030,5;1;2020-01-01;2020-02-01\n"
        ),
    )
    ledger = load(tmp_path, 'ledger.file = "runs/*.csv"').ledger
    assert ledger.evaluation_dates == (date(2020, 12, 31), date(2021, 6, 30))
    assert ledger.transactions["paid"].to_list() == [10.5, 1020]
    write(tmp_path / "runs", latest=(tmp_path / "runs/run_202106.csv").read_text())
    with pytest.raises(InputError, match=r"latest\.csv has no date column"):
        load(tmp_path)


def test_each_limit_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_DECOMPRESSED_BYTES", 2**20)
    monkeypatch.setattr(limits, "FILE_BYTES", 2**20)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", b"0" * 2**22)
    cases = [
        ("a,b\n" * 2**19, "the limit is 1.0 MB"),
        (gzip.compress(b"0" * 2**22), "unpacks to more than"),
        (packed.getvalue(), "unpacks to more than"),
        (",".join(f"c{number}" for number in range(2_001)), "2,001 columns"),
        ("a,b\n1," + "x" * 40_000, "row 2: a cell is longer"),
        ("a,b\n1," + "x" * 400_000, "row 2: a cell is longer"),
    ]
    for content, message in cases:
        with pytest.raises(InputError, match=message):
            read_table(write(tmp_path, t=content) / "t.csv")
    with pytest.raises(InputError, match="Shorten it"):
        read_table(tmp_path / ("x" * 300))
