"""The compiled reader of large files gives exactly what reading row by row does."""

import random

import pytest

from peerfit.config.job import Job
from peerfit.data.files import read_table
from peerfit.data.readers import bulk, cells, delimited, reading
from peerfit.errors import InputError

HEADER = "id,x,c,y\n"
ODD_LINES = [
    "\n",
    ",,,\n",
    " , ,,\n",
    HEADER,
    "7,1.5\n",
    "7,NA,NA,?\n",
    '7,"1,234.5","a, ""b""",3\n',
    '7,"1,23",b,3\n',
    '7, 2 , "b",3\n',
    '7,2,"two\nlines",3\n',
    '7,2,5" pipe,3\n',
    "7,oops,é,inf\n",
    "7,-,b,Nan\n",
    "7,0x10,b,1_0\n",
    "7,+.5e1,b,1e999\n",
    "7,1,b,2,\n",
    "7,1,b,2,3\n",
    '7,1,b,"2\n',
]


def rows(chance, count):
    return [f"{row},{chance.gauss(0, 1e3)!r},{chance.choice('abc')},{chance.randrange(9)}\n" for row in range(count)]


@pytest.fixture
def both_ways(tmp_path, monkeypatch):
    """Read a text row by row and then in small chunks. The result is the table's content, or the error."""
    blocks, add_to = [], bulk.ArrowBlock.add_to
    monkeypatch.setattr(bulk.ArrowBlock, "add_to", lambda *arguments: blocks.append(add_to(*arguments)))
    monkeypatch.setattr(delimited, "CHUNK", 1024)
    monkeypatch.setattr(reading, "_CELLS_KEPT_AS_TEXT", 2_000)

    def outcome(bulk_from, job):
        monkeypatch.setattr(delimited, "BULK_FROM", bulk_from)
        try:
            table = read_table(tmp_path / "data", job)
        except InputError as error:
            return str(error)
        return (
            [[column.cell(row) for row in range(table.rows)] for column in table.columns],
            [*table.lines],
            table.notices,
        )

    def compare(content, **settings):
        (tmp_path / "data").write_text(content, encoding="utf-8")
        job = Job(target="y", **settings)
        slow, fast = outcome(1 << 30, job), outcome(0, job)
        assert slow == fast
        assert blocks
        return fast

    return compare


@pytest.mark.parametrize("odd", ODD_LINES)
def test_an_odd_line_anywhere(both_ways, odd):
    for seed in range(3):
        chance = random.Random(seed)
        lines = rows(chance, 300)
        for _ in range(1 + 3 * seed):
            lines.insert(chance.randrange(100, 300), odd)
        both_ways(HEADER + "".join(lines))


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", " "),
        lambda text: text.replace(",", ", "),
        lambda text: text.replace("\n", ",\r\n"),
        lambda text: "A title\n\n" + text + "Total,1,,2\nSource: us",
    ],
)
def test_dialects(both_ways, respell):
    lines = rows(random.Random(0), 300)
    columns, *_ = both_ways(respell(HEADER + "".join(lines)))
    assert list(map(float, columns[1])) == [float(line.split(",")[1]) for line in lines]


@pytest.mark.parametrize("marks", [",.", ".,"])
def test_thousands(both_ways, marks):
    body = "".join(f"{row * 1234.5:,.1f};1\n" for row in range(600)).translate(str.maketrans(",.", marks))
    assert list(map(float, both_ways("x;y\n" + body)[0][0])) == [row * 1234.5 for row in range(600)]


def test_a_quoted_field_may_span_chunks(both_ways):
    lines = rows(random.Random(0), 300)
    lines[150] = '7,1,"' + "a long note\n" * 300 + '",2\n'
    assert both_ways(HEADER + "".join(lines))[1][-1] == 601


def test_a_late_cell_settles_the_mark(both_ways):
    columns, *_ = both_ways("x;y\n" + "".join(f"{row};1,{row:03}\n" for row in range(900)) + "0,5;1\n" * 100)
    assert (columns[0][-1], columns[1][123]) == ("0.5", "1.123")


def test_a_long_table_keeps_only_the_columns_that_something_needs(both_ways, monkeypatch):
    monkeypatch.setattr(cells, "_SPARE_ROWS", 100)
    content = HEADER + "".join(rows(random.Random(0), 300))
    columns, *_ = both_ways(content, loss="squared", drop="id,c", split="by:c")
    assert (set(columns[0]), set(columns[2])) == ({""}, {"a", "b", "c"})
    assert both_ways(content, drop="id")[0][0][-1] == "299"  # a user's objective gets every column
