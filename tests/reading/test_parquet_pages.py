"""A large row group is divided by its pages, and gives the rows that Arrow gives."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import read

import hogbatch_torch as hb
from hogbatch_torch._files import separators
from hogbatch_torch._reading.parquet import ParquetFile

LINES = [None if n % 7 == 0 else f"line {n} é" + " more" * (n % 5) for n in range(6000)]
TABLE = pa.table({"n": range(len(LINES)), "text": LINES})
SENTENCES = [line.split() for line in LINES if line]
SMALL_PAGES = {"data_page_size": 2000, "write_batch_size": 50, "row_group_size": 4000}


@pytest.fixture(autouse=True)
def only_by_pages(monkeypatch):
    monkeypatch.setattr(separators, "PASSAGE_BYTES", 8000)
    monkeypatch.setattr(ParquetFile, "batches", None)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dictionary_pagesize_limit": 3000},
        {"use_dictionary": False, "compression": "zstd", "write_page_checksum": True},
        {"data_page_version": "2.0", "compression": "gzip", "write_page_index": True},
        {"use_dictionary": False, "column_encoding": {"text": "DELTA_BYTE_ARRAY"}},
    ],
    ids=str,
)
def test_arrows_pages(tmp_path, options):
    pq.write_table(TABLE, tmp_path / "a.parquet", **SMALL_PAGES | options)
    assert read(tmp_path / "a.parquet") == SENTENCES


def test_pages_of_polars(tmp_path):
    polars = pytest.importorskip("polars")
    polars.DataFrame({"text": LINES}).write_parquet(tmp_path / "a.parquet", data_page_size=2000)
    assert read(tmp_path / "a.parquet") == SENTENCES


def test_damaged_page_is_an_error_that_names_the_file(tmp_path, monkeypatch):
    pq.write_table(TABLE.select(["text"]), path := tmp_path / "a.parquet", **SMALL_PAGES)
    start = pq.read_metadata(path).row_group(0).column(0).data_page_offset
    monkeypatch.undo()
    monkeypatch.setattr(separators, "PASSAGE_BYTES", 8000)
    path.write_bytes((data := path.read_bytes())[:start] + b"\xff" * 200 + data[start + 200 :])
    with pytest.raises(hb.HogBatchError, match="Cannot read .*a.parquet"):
        read(path)
