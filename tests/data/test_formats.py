"""LIBSVM, NumPy, Parquet, Excel and IDX files, and data in memory."""

import datetime
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse

from peerfit.config.data_options import DataOptions
from peerfit.data.design import design
from peerfit.data.memory import as_table
from peerfit.data.readers.idx import read_idx
from peerfit.data.schema import schema as schemas
from peerfit.errors import InputError
from tests.data.pipeline import agree, numbers

X, Y = np.array([[0.5, 0, 2], [0, 0, 0], [0, 0, -3]]), np.array([1, -1, 1])
NUMBERED = {"1": [0.5, 0, 0], "2": [0, 0, 0], "3": [2, 0, -3], None: [1, -1, 1]}
LIBSVM = "+1 1:0.5 3:2\n-1\n+1 3:-3\n"
FRAME = pd.DataFrame({"x": [0.1, None, 1.234, 4], "c": ["b", "z", "a", None], "y": [1, 2, 3, 4]})
NAMED = {"x": [0.1, 1.234], "c=b": [1, 0], None: [1, 3]}


def saved(save, *arguments, **keywords):
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def sparse_npz(matrix):
    return saved(np.savez, y=Y, **np.load(io.BytesIO(saved(sparse.save_npz, matrix))))


MATRICES = {
    "LIBSVM": LIBSVM,
    "LIBSVM, gzipped with CRLF": gzip.compress(LIBSVM.replace("\n", " \r\n").encode()),
    "LIBSVM with comments, qid, tabs, unsorted": "# made by a tool\n1 qid:4\t3:2  1:.5 # one\n\n-1 qid:4\n1 3:-3e0",
    "npz": saved(np.savez, X=X, y=Y),
    "npz, compressed and unnamed": saved(np.savez_compressed, X, Y),
    "npz with a column of labels": saved(np.savez, data=np.asfortranarray(X), target=Y[:, None], weights=Y),
    "npz, CSR": sparse_npz(sparse.csr_matrix(X)),
    "npz, CSC": sparse_npz(sparse.csc_matrix(X)),
}


@pytest.mark.parametrize("content", MATRICES.values(), ids=MATRICES)
def test_numbered_features(read, content):
    table = read(content, "data")
    assert numbers(table) == NUMBERED
    assert list(numbers(table, drop="2")) == ["1", "3", None]


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, sparse.coo_matrix, sparse.csr_array])
def test_arrays_in_memory(form):
    assert numbers(as_table(form(X), Y, DataOptions())) == NUMBERED


def test_the_target_of_an_array_can_be_a_position(read):
    assert numbers(read(saved(np.save, np.column_stack([X, Y])), target="4"), target="4") == NUMBERED


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_arrays_follow_the_rules_on_missing_values(form):
    table = as_table(
        form([[1, np.nan, 2], [np.nan, np.nan, 3], [4, np.nan, -9], [5, np.nan, 6]]), [1, 2, 3, 4], DataOptions()
    )
    assert numbers(table, missing="-9") == {"1": [1, 5], "3": [2, 6], None: [1, 4]}


def test_arrays_of_different_widths_are_refused():
    with pytest.raises(InputError, match="agent 1 has an array of 2 features"):
        agree([as_table(matrix, Y, DataOptions()) for matrix in (X, X[:, :2], X)])


def test_wide_libsvm_stays_sparse_and_small_libsvm_does_not(read):
    random = np.random.default_rng(0)
    rows = [np.sort(random.choice(49_999, 49, replace=False)) + 1 for _ in range(30)]
    table = read("".join(f"1 {' '.join(f'{index}:2' for index in row)} 50000:3\n" for row in rows))
    features = design(table, agree([table])).features
    assert (features.format, features.shape) == ("csr", (30, 50_000))
    assert features.indices.reshape(30, 50)[:, :49].tolist() == (np.array(rows) - 1).tolist()
    assert design(read(LIBSVM), agree([read(LIBSVM)])).features.flags.c_contiguous


def test_many_levels_make_a_sparse_design():
    table = as_table(
        {"x": np.arange(4000), "c": [f"v{i % 1000:03}" for i in range(4000)]}, np.ones(4000), DataOptions()
    )
    features = design(table, agree([table])).features
    assert features.format == "csr"
    assert features[[1002]].toarray()[0, :4].tolist() == [1002, 0, 1, 0]


TABLES = {
    "parquet": saved(FRAME.to_parquet),
    "parquet with an index and rich types": saved(
        FRAME.astype({"c": "category", "y": "Int64"}).set_axis(list("pqrs")).to_parquet
    ),
    "xlsx": saved(FRAME.to_excel, index=False),
    "xlsx with row labels": saved(FRAME.to_excel),
    "xlsx with a title, a margin and a sheet of notes": workbook(
        notes=[["Read me"]],
        data=[["Report"], [], [None, "x", "c", "Y "], [None, 0.1, "b", 1], [], [None, 1.234, "a", 3], [None, 5]],
    ),
    "xlsx with decimal commas as text": workbook(data=[["x", "c", "y"], ["0,1", "b", "1"], [1.234, "a", 3]]),
    "npz of columns": saved(np.savez, x=[0.1, 1.234], c=["b", "a"], y=[1, 3]),
    "npz with names": saved(np.savez, X=[["0.1", "b"], ["1.234", "a"]], y=[1, 3], feature_names=["x", "c"]),
}


@pytest.mark.parametrize("content", TABLES.values(), ids=TABLES)
def test_named_columns(read, content):
    assert numbers(read(content, "data", target="y"), target="y") == NAMED


@pytest.mark.parametrize("frame", [FRAME, FRAME.convert_dtypes(), FRAME.astype(object), FRAME.to_dict("list")])
def test_frames_in_memory(frame):
    assert numbers(as_table(frame, None, DataOptions()), target="y") == NAMED


def test_a_frame_keeps_its_booleans_and_categories():
    frame = pd.DataFrame({"on": [True, False], "y": pd.Categorical([10, 2])})
    table = as_table(frame, pd.Series(["no", "yes"]), DataOptions())
    assert numbers(table, True) == {"on": [1, 0], "y=10": [1, 0], None: [0, 1]}


def test_typed_dates_suggest_drop(read):
    frame = pd.DataFrame({"day": [datetime.datetime(2024, 1, 5)] * 2, "x": [1, 2], "y": [1, 2]})
    for table in as_table(frame, None, DataOptions()), read(saved(frame.to_parquet)), read(saved(frame.to_excel)):
        with pytest.raises(InputError, match=r"dates.*--drop day"):
            agree([table], target="y")


def test_one_of_several_sheets_is_chosen_by_name(read):
    content = workbook(old=[["x", "y"], [1, 2]], new=[["x", "y"], [3, 4], ["oops", 5], [6, 7]])
    with pytest.raises(InputError, match=r"'old', 'new'.*--sheet"):
        read(content)
    with pytest.raises(InputError, match=r"data\.xlsx, row 3, column 'x'"):
        agree([read(content, "data.xlsx", sheet="New")], target="y")


@pytest.mark.parametrize(
    ("package", "form", "extra"), [("pyarrow", "parquet", "parquet"), ("openpyxl", "xlsx", "excel")]
)
def test_a_missing_extra_is_named(read, monkeypatch, package, form, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"peerfit\[{extra}\]"):
        read(TABLES[form])


def zipped_csv(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("data.csv", "x,y\n1,2\n")
        archive.writestr("more.csv", "x,y\n1,2\n")


BROKEN = {
    "line 4: '2:oops'": LIBSVM + "1 1:1 2:oops\n",
    "line 4: '2:inf'": LIBSVM + "1 2:inf\n",
    "line 4: '7'": LIBSVM + "1 1:1 7\n",
    "line 4 gives feature 2 twice": LIBSVM + "1 2:1 2:3\n",
    "no labels": "1:2 3:4\n",
    "Python objects": saved(np.savez, X=X.astype(object), y=Y),
    "Save the features as X": saved(np.savez, a=X, b=X),
    "Name one with --target": saved(np.savez, X=X, a=Y, b=Y),
    "3 rows, but y has 2": saved(np.savez, X=X, y=Y[:2]),
    "row 1, column 3 .* infinite": saved(np.savez, X=np.where(X == 2, np.inf, X), y=Y),
    "zip archive": saved(zipped_csv),
    "damaged": TABLES["xlsx"][:-100],
    "incomplete": TABLES["parquet"][:-100],
}


@pytest.mark.parametrize(("message", "content"), BROKEN.items(), ids=BROKEN)
def test_a_broken_file_gets_its_cause(read, message, content):
    with pytest.raises(InputError, match=message):
        agree([read(content)])


@pytest.mark.parametrize("settings", [{"target": "3"}, {"drop": "4"}, {"categorical": "1"}])
def test_a_flag_that_libsvm_cannot_honour_is_refused(read, settings):
    with pytest.raises(InputError, match=f"--{next(iter(settings))}"):
        agree([read(LIBSVM)], **settings)


def test_libsvm_keeps_its_own_numbering_and_text_labels(read):
    schema = agree([read("spam 0:1\nham 2:1\n")], True)
    assert (schemas.feature_names(schema), schemas.classes(schema)) == (["0", "1", "2"], ["ham", "spam"])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_idx(tmp_path, pack):
    path, content = tmp_path / "idx", bytes([0, 0, 0x0B, 2, 0, 0, 0, 1, 0, 0, 0, 2, 1, 0, 255, 254])
    path.write_bytes(pack(content))
    assert read_idx(path).tolist() == [[256, -2]]
    for broken, message in (content[:-1], "incomplete"), (b"x,y\n1,2\n", "not an IDX"):
        path.write_bytes(pack(broken))
        with pytest.raises(InputError, match=message):
            read_idx(path)
