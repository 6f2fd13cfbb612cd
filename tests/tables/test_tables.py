import gzip
import weakref
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bihemi import BihemiError
from bihemi.tables import reading as tables
from bihemi.tables.reading import csv_text, read_table

CLEAN = "eeg_id,share,note\n3911565283,0.25,caf\u00e9\n17,-1.5,x\n"
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without bom": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "numpy": "# eeg_id share\n3.911565283000e+09 2.5e-01\n1.7e+01 -1.5e+00\n",
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": 'Shares of each eeg_id, by "me",,\nsep=,\n\n' + CLEAN,
    "index": ",eeg_id,share\n0,3911565283,0.25\n1,17,-1.5\n",
    "r row names": '"eeg_id" "share"\n"1" 3911565283 0.25\n"2" 17 -1.5\n',
    "order, case, padding": " Share , EEG ID \n 0.25 , 3911565283 \n -1.5 , 17 \n",
    "float ids": "eeg_id,share\n3.911565283e+09,0.25\n17.0,-1.5\n",
    "quoted": '"eeg_id","share","note"\n"3911565283","0,25","two\nlines, one cell"\n"17","-1,5",""\n',
    "trailing separators": CLEAN.replace("\n", ",,\n"),
}


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_table(path, ["eeg_id", "share"])
    return table.ids("eeg_id").tolist(), table.numbers("share").tolist()


@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved_it_reads_the_same(tmp_path, form):
    assert read(tmp_path, SAVED[form]) == ([3911565283, 17], [0.25, -1.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\neeg_id,share\n1,2\n\n1.63E+09,3\n", r"line 6: eeg_id is '1.63E\+09'.*rounded"),
        ("eeg_id;share\n1,63E+09;3\n", "line 2.*rounded"),
        ("eeg_id,share\n1.5,3\n", "line 2.*not a whole number"),
        ("eeg_id,share\n,3\n", "line 2: eeg_id is empty"),
        ('eeg_id,share,note\n1,2,"a\nb"\n2,many,c\n', "line 4: share is 'many'"),
        ("eeg_id share other\n1  5\n", "line 2: fewer cells"),
        ("eeg_id,share\n1,0,5\n", "line 2: more cells"),
        ("eeg_id,share\n1,2\n3\n", "line 3: the row ends before column share"),
        ('eeg_id,share\n1,"1,234"\n', "decimals or thousands"),
        ('eeg_id,share,note\n1,2,"open\n3,4,x\n', "line 2: a quotation mark"),
        ("eeg_id,share,share\n1,2,3\n", "two different columns"),
        ("eeg_id,other\n1,2\n", r"no column share \(found eeg_id, other\)"),
        ("eeg_id,share\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04" + bytes(40), "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (b"PAR1" + bytes(40), "truncated or damaged"),
    ],
)
def test_bad_tables_are_refused_with_file_line_and_cause(tmp_path, content, message):
    with pytest.raises(BihemiError, match=f"table.csv.*{message}"):
        read(tmp_path, content)


def test_ids_that_float32_rounded_are_refused(tmp_path):
    pl.DataFrame({"eeg_id": np.float32([3911565283])}).write_parquet(tmp_path / "t.parquet")
    with pytest.raises(BihemiError, match="row 1.*rounded"):
        read_table(tmp_path / "t.parquet", ["eeg_id"]).ids("eeg_id")


def test_chunks_keep_rows_and_line_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_CHUNK_CHARACTERS", 50)
    (tmp_path / "t.csv").write_text("n,note\n" + "".join(f'{n},"a\nb"\n' for n in range(300)))
    table = read_table(tmp_path / "t.csv", ["n"])
    assert table.ids("n").tolist() == list(range(300))
    assert table.lines.tolist() == list(range(2, 602, 2))


@given(
    st.lists(
        st.tuples(st.integers(0, 2**32), st.floats(allow_nan=False, allow_infinity=False)), min_size=1, max_size=5
    ),
    st.sampled_from([";", "\t"]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_numbers_survive_a_european_spreadsheet(tmp_path_factory, rows, separator, encoding):
    lines = [f"eeg_id{separator}share", *(f"{n}{separator}{x!r}".replace(".", ",") for n, x in rows)]
    assert read(tmp_path_factory.mktemp("t"), "\r\n".join(lines).encode(encoding)) == tuple(
        map(list, zip(*rows, strict=True))
    )


def test_text_that_looks_like_a_formula_stays_text():
    assert csv_text(["file", "x"], [["=cmd()", -1.0]]) == "file,x\n'=cmd(),-1.0\n"


@pytest.mark.parametrize("save", [bytes, gzip.compress])  # gzipped, the file has fewer bytes than the limit has rows
def test_too_many_rows_are_refused_without_being_kept(tmp_path, monkeypatch, save):
    monkeypatch.setattr(tables, "MAX_TABLE_ROWS", 500)
    monkeypatch.setattr(tables, "_CHUNK_CHARACTERS", 100)
    assert len(read(tmp_path, "eeg_id,share\n" + "1,2\n\n" * 500)[0]) == 500  # blank lines are no rows
    chunks = []
    kept = []
    iterate = tables.iter_text_table

    def watched(*arguments, **options):
        for chunk in iterate(*arguments, **options):
            kept.append(sum(each() is not None for each in chunks))
            chunks.append(weakref.ref(chunk))
            yield chunk

    monkeypatch.setattr(tables, "iter_text_table", watched)
    with pytest.raises(BihemiError, match="table.csv: over 500 rows"):
        read(tmp_path, save(b"eeg_id,share\n" + b"1,2\n" * 5000))
    assert max(kept) <= 1 and 10 < len(chunks) < 30
    pl.DataFrame({"n": range(501)}).write_parquet(tmp_path / "t.parquet")
    with pytest.raises(BihemiError, match="over 500 rows"):
        read_table(tmp_path / "t.parquet", ["n"])


def test_a_file_too_small_to_have_too_many_rows_is_read_once(tmp_path):
    with mock.patch.object(tables, "open_text", wraps=tables.open_text) as open_text:
        read(tmp_path, CLEAN)
    assert open_text.call_count == 1


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("rows_before", [0, 200])
def test_a_line_may_have_a_million_characters(tmp_path, quote, rows_before):
    def table(length):
        return "eeg_id,share,note\n" + "1,2,x\n" * rows_before + f"3,4,{quote}".ljust(length - len(quote), "x") + quote

    assert read(tmp_path, table(1_000_000) + "\n5,6,x\n")[0][-2:] == [3, 5]
    with pytest.raises(BihemiError, match=f"line {rows_before + 2}: over 1,000,000 characters"):
        read(tmp_path, table(1_000_001) + "\n5,6,x\n")
