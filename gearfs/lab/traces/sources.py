"""Opens whatever the user names as a trace, and tells its form from its first lines."""

import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import xxhash

from gearfs.errors import InputError
from gearfs.home.folder import OLD_TRACE_FILE, POOL_FILE, TRACE_FILE
from gearfs.home.mountinfo import find_mount, resolve
from gearfs.lab.traces.blocks import Block, BlockReader
from gearfs.lab.traces.curve import CurveReader, make_curve
from gearfs.lab.traces.forms import BLOCK_COLUMNS
from gearfs.lab.traces.generators import GENERATORS, generate
from gearfs.lab.traces.lines import STANDARD_INPUT, BadLines, Line, read_all, read_lines
from gearfs.lab.traces.logs import Entry, LogReader
from gearfs.lab.traces.names import Hints, MissingFieldError
from gearfs.lab.traces.records import (
    BATCH_RECORDS,
    DIRECT,
    RECORD,
    REGION_BYTES,
    Workload,
    as_fraction,
    scramble,
    scratch_path,
)
from gearfs.lab.traces.spool import Spool
from gearfs.lab.traces.tables import Table
from gearfs.text.documents import naming
from gearfs.text.units import shorten

CAPTURED_LOG = "access.log.gz"

_SNIFF_LINES = 1000
_SURE_LINES = 50
_MAX_DEVICES = 100_000

_Row = tuple[float, int, int, int, int, int, int, int, int, int, bool, bool, bool, int]
_Reader = LogReader | BlockReader | CurveReader


def _trial(reader: _Reader, head: Sequence[Line]) -> tuple[int, list[tuple[Line, ValueError]]]:
    count, failures = 0, []
    for line in head:
        try:
            count += reader.read(line[1]) is not None
        except ValueError as error:
            failures.append((line, error))
        if count == _SURE_LINES:
            break
    return count, failures


def _reader_for(path: Path, head: Sequence[Line], hints: Hints) -> _Reader | None:
    """The form that reads most of the first lines. None if they are all headers and remarks."""
    table = Table.sniff(head)
    makers: list[Callable[[Table, Hints], _Reader]] = [LogReader]
    if not hints.log_format:
        makers += [functools.partial(BlockReader, columns=c) for c in BLOCK_COLUMNS.values()]
    trials = [_trial(make(table, hints), head) for make in makers]
    if not hints.log_format and not any(count for count, _ in trials):
        makers.append(CurveReader)
        with naming(path):
            trials.append(_trial(CurveReader(table, hints), head))
    best = max(range(len(trials)), key=lambda at: (trials[at][0], -len(trials[at][1])))
    if trials[best][0]:
        return makers[best](table, hints)
    if not trials[0][1]:
        return None
    if head[0][1] in ("[", "{") or head[0][1].startswith("[{"):
        raise InputError(f"{path} must have one JSON object on each line; jq -c writes that")
    # A form that got further than the line's outline has the most to say.
    reasons = [failures[len(failures) // 2] for _, failures in trials if failures]
    line, why = min(
        reasons, key=lambda r: (not isinstance(r[1], MissingFieldError), "this is not" in str(r[1]))
    )
    raise InputError(f"{path.name}, line {line[0]}: {why}: {shorten(line[1])}")


def _opened(path: Path, hints: Hints, bad: BadLines) -> tuple[_Reader | None, Iterable[Line]]:
    rest = read_lines(path, bad)
    # A freshly rotated log is empty.
    head = list(itertools.islice(rest, _SNIFF_LINES))
    return _reader_for(path, head, hints), itertools.chain(head, rest)


def read_log(path: Path, hints: Hints, bad: BadLines) -> Iterator[Entry]:
    reader, lines = _opened(path, hints, bad)
    if isinstance(reader, LogReader):
        yield from read_all(reader, path, lines, bad)
    elif reader:
        raise InputError(f"{path} holds no web requests")


def _log_rows(entries: Iterable[Entry], spool: Spool) -> Iterator[_Row]:
    digest = xxhash.xxh3_64_intdigest
    for entry in entries:
        spool.note_offset(entry.time, entry.utc_offset_seconds)
        key, client = digest(entry.path), digest(entry.client.encode(errors="replace"))
        folder = xxhash.xxh32_intdigest(entry.path.rpartition(b"/")[0]) | 1
        name = spool.add_name(entry.path), 0, folder, len(entry.path)
        yield entry.time, key, client, 0, entry.read_bytes, 0, *name, False, False, False, DIRECT


def _block_rows(found: Iterable[Block], spool: Spool, devices: dict[str, int]) -> Iterator[_Row]:
    digest = xxhash.xxh3_64_intdigest
    # A block trace names no visitors, so each request is one.
    for number, block in enumerate(found):
        spool.note_offset(block.time, block.utc_offset_seconds)
        place = digest(f"{block.device}/{block.region}".encode(errors="replace"))
        key, folder = place, 0
        if not block.file_bytes:
            spool.least_file_bytes = REGION_BYTES
            # Forms name devices differently, which must not change where the model puts data.
            key = digest(b"%d/%d" % (devices.setdefault(block.device, len(devices)), block.region))
        elif block.folder:
            spool.is_recorded = True
            folder = xxhash.xxh32_intdigest(block.folder.encode(errors="replace")) | 1
        if len(devices) > _MAX_DEVICES:
            raise InputError(f"{spool.name} names more than {_MAX_DEVICES:,} devices")
        name = spool.add_name(path := scratch_path(place)), 0, folder, len(path)
        flags = block.op in ("write", "fsync"), False, block.op == "fsync", DIRECT
        yield block.time, key, number, block.offset, block.size, block.file_bytes, *name, *flags


def _store(rows: Iterator[_Row], spool: Spool) -> None:
    while batch := list(itertools.islice(rows, BATCH_RECORDS)):
        records = np.array(batch, RECORD)
        times = records["time"]
        # Most logs give whole seconds, and a second's requests did not all come at once.
        if not (times % 1).any():
            times += as_fraction(scramble(records["key"] + records["client"] + times.view("u8")))
        spool.add(records)


def pool_of(path: Path) -> Path | None:
    """A pool, by its directory or its mount point, stands for the trace that it has recorded."""
    folder = mount.folder if (mount := find_mount(point=resolve(path))) else path
    return folder if os.path.isfile(folder / POOL_FILE) else None


def _files_of(path: Path) -> list[Path]:
    if folder := pool_of(path):
        if found := [folder / n for n in (OLD_TRACE_FILE, TRACE_FILE) if (folder / n).exists()]:
            return found
        raise InputError(
            f"{path} has recorded no trace. Run gearfs set {path} trace_bytes=64M, and wait a week"
        )
    return [path / CAPTURED_LOG if (path / CAPTURED_LOG).is_file() else path]


def _read_files(names: Sequence[str], hints: Hints, stack: ExitStack) -> Workload:
    paths = [Path(name) for name in names]
    more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
    title = "standard input" if paths[0] == STANDARD_INPUT else paths[0].name
    bad, devices = BadLines(), dict[str, int]()
    spool = stack.enter_context(closing(Spool(title + more, bad)))
    for path in itertools.chain(*map(_files_of, paths)):
        reader, lines = _opened(path, hints, bad)
        match reader:
            case None:
                continue
            case LogReader():
                _store(_log_rows(read_all(reader, path, lines, bad), spool), spool)
            case BlockReader():
                _store(_block_rows(read_all(reader, path, lines, bad), spool, devices), spool)
            case _ if more:
                raise InputError(f"{path} is a rate curve, which must be the only trace")
            case _:
                curve = make_curve(path, reader, read_all(reader, path, lines, bad), bad)
                curve.notes += reader.clock.notes_on(path.name)
                return curve
        spool.notes += reader.clock.notes_on(path.name)
    spool.finish()
    return spool


@contextmanager
def open_trace(names: Sequence[str], hints: Hints = Hints()) -> Iterator[Workload]:  # noqa: B008
    """`names` is one generator, one rate curve, or any set of logs, block traces and captures."""
    for name in names:
        if name.partition(":")[0].lower() in GENERATORS and not os.path.isfile(name):
            if len(names) > 1:
                raise InputError(f"the generator {name} must be the only trace")
            yield generate(name)
            return
    with ExitStack() as stack:
        yield _read_files(names, hints, stack)
