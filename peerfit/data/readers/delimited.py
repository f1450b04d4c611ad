"""CSV, TSV and their kin. The delimiter is the one that cuts the first lines most evenly, into the most numbers."""

import csv
import importlib.util
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from peerfit.config.data_options import DELIMITERS
from peerfit.data.names import fold
from peerfit.data.readers import footer
from peerfit.data.readers.grid import Block, Layout, find_layout, read_grid
from peerfit.data.readers.header import Record
from peerfit.data.readers.numerals import MarkPoll, is_number
from peerfit.data.readers.reading import Reading
from peerfit.data.readers.text import Text
from peerfit.data.table import Table
from peerfit.errors import InputError

_SAMPLE_LINES = 100
BULK_FROM = 2 << 20  # bytes; a smaller file is read before pyarrow could be imported
CHUNK = 1 << 20  # characters, or more if the rows are wide
_SPACED = re.compile(r'\s*+(?:(?:"(?:\\"|""|[^"])*+"|[^\s",;|]++)(?:\s++|$))++')


def read(text: Text, reading: Reading) -> Table:
    sample = text.head(_SAMPLE_LINES)
    if sample and re.match(r'\s*(<[?!a-zA-Z][^,;\t]*>|\[?\s*\{\s*("|$)|\[\s*$)', sample[0]):
        raise InputError(
            f"{text.name} looks like JSON, XML or a web page, not a table. Save the table as CSV or as JSON lines."
        )
    delimiter = DELIMITERS.get(reading.options.delimiter) or _find_delimiter(sample, reading.target_names(), text.name)
    quoted_first = bool(sample) and sample[-1].startswith('"')
    layout = find_layout(_records(text.lines(), delimiter, text.name), reading, "line", quoted_first, delimiter)
    body: Iterator[Record | Block]
    if text.size >= BULK_FROM and importlib.util.find_spec("pyarrow"):
        body = _blocks_and_records(text, delimiter, layout, reading)
    else:
        body = _records(text.lines(), delimiter, text.name)
    table = read_grid(body, layout, reading, MarkPoll(delimiter, reading.mark), "line")
    shown = next((name for name, known in DELIMITERS.items() if known == delimiter), delimiter)
    return replace(table, dialect=(("format", "delimited text"), ("delimiter", shown), *table.dialect))


def _blocks_and_records(text: Text, delimiter: str, layout: Layout, reading: Reading) -> Iterator[Record | Block]:
    """Each chunk as a block if the compiled reader takes it, and otherwise as records."""
    from peerfit.data.readers.bulk import Cutter

    chunks = Cutter(delimiter, layout, reading).cut_ahead(_chunks(text, max(CHUNK, CHUNK // 256 * layout.fields)))
    waiting: deque[str] = deque()
    line = 1

    def lines() -> Iterator[str]:
        nonlocal line
        while True:
            if not waiting:  # a quoted field runs on into the next chunk
                waiting.extend(io.StringIO(next(chunks, ("", None))[0]))
            if not waiting:
                return
            line += 1
            yield waiting.popleft()

    for chunk, block in chunks:
        if block and line > layout.start:
            block.first_line, line = line, line + block.rows
            yield block
            continue
        waiting.extend(io.StringIO(chunk))
        for record in _records(lines(), delimiter, text.name, line, layout.fields * (line > layout.start)):
            yield record
            if not waiting:
                break


def _chunks(text: Text, size: int) -> Iterator[tuple[str, bool]]:
    """Runs of whole lines, and whether each must be read by rows: the last holds any footer, and little else."""
    with text.opened() as stream:
        held = stream.read(size // 16) + stream.readline()  # the first holds the header, and is read row by row
        while True:
            more = stream.read(size) + stream.readline()
            if len(more) < size:  # the end is near, so the footer may have begun
                held += more
                start = len(held.rstrip())
                for _ in range(2 * footer.ROWS):
                    start = max(held.rfind("\n", 0, start), 0)
                if start:
                    yield held[: start + 1], False
                yield held[start + 1 if start else 0 :], True
                return
            yield held, False
            held = more


def _find_delimiter(sample: list[str], targets: list[str], source: str) -> str:
    if sample and (declared := re.fullmatch(r'"?sep=([^"\n])"?\n', sample[0])):  # Excel's own hint
        return declared[1]
    lone_name = len(sample) > 1 and re.fullmatch(r"[^,;\t|]+", sample[0])
    if lone_name and all(re.fullmatch(r"-?\d+,\d+\s*", line) for line in sample[1:]):
        raise InputError(
            f"{source} could be one column with decimal commas, or two under a title. "
            "Give --delimiter semicolon for one, or --delimiter comma for two."
        )
    wanted = set(map(fold, targets))
    cuts = {delimiter: _cut(sample, delimiter, wanted) for delimiter in DELIMITERS.values()}
    if len(naming := [delimiter for delimiter, cut in cuts.items() if cut.names_target]) == 1:
        return naming[0]
    # Spaces also come inside text, so they count only where nothing else cuts the lines, and into numbers.
    by_space = cuts.pop(" ")
    best = max(cuts, key=lambda delimiter: cuts[delimiter].score + 0.5 * bool(cuts[delimiter].header))
    score = cuts[best].score
    if by_space.header and not cuts[best].header and by_space.score > 1 and best not in "\t" + "".join(by_space.header):
        return " "
    # Quoted text between spaces may hold another delimiter, or follow a tab.
    rows = sample[1:][-20:]
    spaced = any('"' in row and " " in re.sub('"[^"]*"', "", row.strip()) for row in rows)
    if by_space.score and spaced and all(map(_SPACED.fullmatch, rows)):
        even = len({len(re.findall(r'"[^"]*"|\S+', line)) for line in sample}) == 1
        if score <= 1 or (even and by_space.score > score):
            return " "
    if score:
        return best
    return " " if by_space.score > 1.2 else ","


class _Cut(NamedTuple):
    score: float  # the share of rows with the usual number of fields plus the share of cells that are numbers
    header: Sequence[str] = ()  # the words above them, which a delimiter that is only inside a column leaves uncut
    names_target: bool = False


def _cut(sample: list[str], delimiter: str, targets: set[str]) -> _Cut:
    rows = []
    with suppress(InputError):
        for _, cells in _records(sample, delimiter, ""):
            rows.append(cells)
    width, agreeing = Counter(map(len, rows[::-1])).most_common(1)[0] if rows else (0, 0)
    if width < 2:
        return _Cut(0.0)
    cells = [cell for row in rows[-20:] for cell in row[:50]]
    numbers = sum(map(is_number, cells)) / len(cells)
    # R leaves the row names out of the header. Two fields above three are more likely a title.
    tops = [row for row in rows if len(row) >= width - (width > 3)]
    headers = [row for row in tops[:5] if numbers > 0.1 and len(row) <= width and not any(map(is_number, row[:50]))]
    # Decimal commas cut lines evenly too, but leave the true delimiter inside the cells.
    uncut = sum(bool(re.search(r'[;\t|]|" | "', cell.strip())) for cell in cells) / len(cells) * (delimiter == ",")
    return _Cut(
        agreeing / len(rows) + numbers - uncut / 2,
        tops[0] if tops[0] in headers and uncut < 0.3 else (),
        any(fold(cell) in targets for row in headers for cell in row),
    )


def _records(lines: Iterable[str], delimiter: str, source: str, first: int = 1, width: int = 0) -> Iterator[Record]:
    raw = ""

    def spaced() -> Iterator[str]:
        nonlocal raw
        for text in lines:
            raw = text.replace("\t", " ").replace('\\"', '""')  # as R escapes a quote
            yield raw.strip(" \n") + "\n"

    reader = csv.reader(spaced() if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            following = first + reader.line_num
            if following > line + 1 and _swallowed_rows(cells, delimiter, width):
                raise csv.Error
            if raw and 0 < len(cells) < width and len(exact := next(csv.reader([raw], delimiter=" "))) == width:
                cells = exact  # two spaces hold an empty field, as pandas writes a missing value
            yield Record(line, cells)
            line, width = following, len(cells) or width
    except csv.Error:
        raise InputError(
            f"{source}, line {line} opens a quote that is not closed, or has a field of over "
            f"{csv.field_size_limit():,} characters. Close or remove the quote."
        ) from None


def _swallowed_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Whether a field of several lines is really rows of the table, run together by a stray quote."""
    if len(cells) < width:
        return True
    for cell in cells:
        inner = cell.split("\n")[1:-1]
        if inner and width > 1 and all(line.count(delimiter) == width - 1 for line in inner):
            return True
    return False
