"""Opens whatever the user names as a trace, and tells its form from its first lines."""

import itertools
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import xxhash

from gearfs.errors import InputError
from gearfs.lab.traces import blocks, curve, logs
from gearfs.lab.traces.generators import GENERATORS, generate
from gearfs.lab.traces.lines import BadLines, Line, read_lines
from gearfs.lab.traces.records import BATCH_RECORDS, RECORD, Workload, as_fraction, scramble
from gearfs.lab.traces.spool import Spool
from gearfs.lab.traces.tables import Table

CAPTURED_LOG = "access.log.gz"

_SNIFF_LINES = 200

_Row = tuple[float, int, int, int, int, int, int, bool, bool]


def _form_of(table: Table, text: str) -> str:
    """Raises ValueError, with the reason of the form that the line looks most like."""
    if text.startswith("{") or "] " in text:
        logs.parse_entry(text)
        return "log"
    cells = table.cells(text)
    if curve.header_order(cells) and not blocks.header_order(cells):
        return "curve"
    if len(cells) == 2:
        curve.parse_row(table, cells)
        return "curve"
    if len(cells) < 6:
        raise ValueError("this is not an access log, a block trace or a rate curve")
    if not blocks.header_order(cells):
        blocks.parse_block(table, cells)
    return "blocks"


def _sniff(path: Path, head: Sequence[Line], table: Table) -> str:
    votes: Counter[str] = Counter()
    for _, text in head:
        with suppress(ValueError):
            votes[_form_of(table, text)] += 1
    if not votes and head[0][1] in ("[", "{", "[{"):
        raise InputError(f"{path} must have one JSON object on each line; jq -c writes that")
    if not votes:
        problem, line = BadLines(), head[len(head) // 2]
        try:
            _form_of(table, line[1])
        except ValueError as error:
            problem.add(path, line, error)
        raise InputError(problem.examples[0])
    return votes.most_common(1)[0][0]


def _log_rows(entries: Iterable[logs.Entry], spool: Spool) -> Iterator[_Row]:
    digest = xxhash.xxh3_64_intdigest
    for entry in entries:
        spool.utc_offset_seconds = entry.utc_offset_seconds
        key, client = digest(entry.path), digest(entry.client.encode(errors="replace"))
        name_at = spool.add_name(entry.path)
        yield entry.time, key, client, 0, entry.read_bytes, name_at, len(entry.path), False, False


def _block_rows(found: Iterable[blocks.Block]) -> Iterator[_Row]:
    # A block trace names no visitors, so each request is one.
    for number, (time, key, offset, size, write) in enumerate(found):
        yield time, key, number, offset, size, 0, 0, write, False


def _store(rows: Iterator[_Row], spool: Spool) -> None:
    while batch := list(itertools.islice(rows, BATCH_RECORDS)):
        records = np.array(batch, RECORD)
        times = records["time"]
        # Most logs give whole seconds, and a second's requests did not all come at once.
        if not (times % 1).any():
            times += as_fraction(scramble(records["key"] + records["client"] + times.view("u8")))
        spool.add(records)


def _read_files(names: Sequence[str], stack: ExitStack) -> Workload:
    paths = [Path(name) for name in names]
    more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
    bad = BadLines()
    spool = stack.enter_context(closing(Spool(paths[0].name + more, bad)))
    for path in paths:
        if (path / CAPTURED_LOG).is_file():
            path /= CAPTURED_LOG
        rest = read_lines(path, bad)
        # A freshly rotated log is empty.
        if not (head := list(itertools.islice(rest, _SNIFF_LINES))):
            continue
        table, lines = Table.sniff(head), itertools.chain(head, rest)
        match _sniff(path, head, table):
            case "log":
                _store(_log_rows(logs.read_entries(path, lines, bad), spool), spool)
            case "blocks":
                _store(_block_rows(blocks.read_blocks(path, table, lines, bad)), spool)
            case _ if more:
                raise InputError(f"{path} is a rate curve, which must be the only trace")
            case _:
                return curve.read_curve(path, table, lines, bad)
    spool.finish()
    return spool


@contextmanager
def open_trace(names: Sequence[str]) -> Iterator[Workload]:
    """`names` is one generator, one rate curve, or any set of logs, block traces and captures."""
    for name in names:
        if name.partition(":")[0].lower() in GENERATORS and not os.path.isfile(name):
            if len(names) > 1:
                raise InputError(f"the generator {name} must be the only trace")
            yield generate(name)
            return
    with ExitStack() as stack:
        yield _read_files(names, stack)
