"""A run in words and in a table, for the terminal and the page alike."""

from collections.abc import Callable

from gearfs.lab.results import Assumptions, Result, Run
from gearfs.lab.traces.times import show_time
from gearfs.text.paths import printable
from gearfs.text.units import DAY_SECONDS, JOULES_PER_KWH, YEAR_SECONDS, show_bytes


def show_duration(seconds: float) -> str:
    for unit, length in (("days", DAY_SECONDS), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.1f} s"


def show_ms(ms: float) -> str:
    return f"{ms:.1f} ms" if ms < 1000 else f"{ms / 1000:,.1f} s"


def show_share(share: float) -> str:
    return f"{round(share, 3) + 0.0:.1%}"


def facts(run: Run) -> list[str]:
    requests = next(iter(run.results.values())).requests
    began = show_time(run.start, run.utc_offset_seconds)
    notes = [f"{requests:,} requests in {show_duration(run.seconds)} from {began}"]
    notes += ["synthetic"] * run.synthetic + [f"scaled {run.scale:,.4g} times"] * (run.scale != 1)
    notes += [f"{run.bad_lines:,} bad lines left out"] * bool(run.bad_lines)
    lines = [f"{run.trace}: {', '.join(notes)}."]
    limits = []
    if run.ceiling is not None:
        limits.append(f"an idle pool saves {show_share(run.ceiling)} at most")
    if run.ration is not None:
        limits.append(f"the ration for this time is {run.ration:,} spin-ups a disk")
    lines.append(f"{run.setup}{': ' * bool(limits)}{', and '.join(limits)}.")
    return [printable(line) for line in lines]


def assumed(given: Assumptions, one_pool: bool = True) -> list[str]:
    sizes = given.disk_sizes if len(set(given.disk_sizes)) > 1 else [given.disk_bytes]
    disks = (
        f"{given.profile.get('name')} disks of {' + '.join(f'{s / 1e12:.3g}' for s in sizes)} TB"
    )
    parts = [disks, f"{show_bytes(given.data_bytes)} of data"]
    if one_pool:
        parts += [f"SSDs of {given.ssd_bytes / 1e12:.3g} TB"] if given.ssd_bytes else []
        parts += [f"{given.fill:.0%} full", f"{given.hot_share:.0%} of the data hot"]
    parts.append(
        f"{show_bytes(given.cache_bytes)} of cache in RAM"
        if given.cache_bytes
        else "no cache in RAM"
    )
    some_cold = given.hot_share < 1 or not one_pool
    parts[1] += f" in files of mostly {show_bytes(given.bulk_bytes)}" * bool(
        some_cold and given.bulk_bytes
    )
    changed = [f"{key}={given.settings.get(key)}" for key in given.changed_settings]
    parts.append(" ".join(["default settings", *["but"] * bool(changed), *changed]))
    return [
        printable(f"Assumed: {', '.join(parts)}."),
        "Latencies are those of the reads and fsyncs that reach a disk.",
        *["No file was read before the trace, so a short trace overstates cold reads."] * some_cold,
    ]


def caveats(run: Run) -> list[str]:
    """What was assumed, and what a reader of the table should not miss."""
    lines = assumed(run.assumptions) if run.assumptions else []
    if over := [name for name, r in run.results.items() if r.wear and not r.wear.within_ration]:
        lines.append(f"The ration of spin-ups is overspent by {', '.join(over)}.")
    return [*map(printable, lines), *(printable(f"Note: {note}.") for note in run.notes)]


def _worst_disk(result: Result) -> str | None:
    wear = result.wear
    return f"{'over: ' * (not wear.within_ration)}{wear.busiest_disk_spin_ups:,}" if wear else None


def _years(years: float | None) -> str:
    return "100+" if years is None or years > 100 else f"{years:.3g}"


def table(run: Run, price_per_kwh: float | None = None) -> list[list[str]]:
    """The header, then a row for each result. With a price, it has every column."""
    years, full = run.seconds / YEAR_SECONDS, price_per_kwh is not None

    def mean_watts(result: Result) -> float | None:
        # A pool whose modelled clock is sped up accounts more seconds than the replay lasted.
        seconds = result.modelled_seconds or run.seconds
        return None if result.joules is None else result.joules / seconds

    def yearly(result: Result, price: float) -> str | None:
        watts = mean_watts(result)
        if result.measured_joules is not None:
            return f"{result.measured_joules / JOULES_PER_KWH / years * price:,.2f}"
        return None if watts is None else f"{watts * YEAR_SECONDS / JOULES_PER_KWH * price:,.2f}"

    def shown(value: float | None, form: str, divisor: float = 1) -> str | None:
        return None if value is None else format(value / divisor, form)

    columns: list[tuple[str, bool, Callable[[Result], str | None]]] = [
        ("kWh", True, lambda r: shown(r.joules, ".4g", JOULES_PER_KWH)),
        ("watts", full, lambda r: shown(mean_watts(r), ".1f")),
        ("measured kWh", True, lambda r: shown(r.measured_joules, ".4g", JOULES_PER_KWH)),
        ("saving", True, lambda r: None if r.saving is None else show_share(r.saving)),
        ("kWh a year", full, lambda r: yearly(r, 1)),
        ("cost a year", full, lambda r: yearly(r, price_per_kwh or 0)),
        ("spin-ups", True, lambda r: shown(r.spin_ups, ",.0f")),
        ("worst disk", True, _worst_disk),
        ("life, years", True, lambda r: _years(r.wear.years_to_rating) if r.wear else None),
        ("with exchange", full, lambda r: _years(r.wear.years_with_exchange) if r.wear else None),
        ("wake waits", True, lambda r: shown(r.spin_up_waits, ",.0f")),
        ("upshift waits", True, lambda r: shown(r.upshift_waits, ",.0f")),
        ("failures", run.kind == "replay", lambda r: f"{r.failures:,}"),
        ("p50", full or run.kind == "replay", lambda r: show_ms(r.p50_ms)),
        ("p99", True, lambda r: show_ms(r.p99_ms)),
        ("worst", True, lambda r: None if r.worst_ms is None else show_ms(r.worst_ms)),
    ]
    rows = [["policy" if run.kind == "simulate" else ""], *([printable(n)] for n in run.results)]
    for title, wanted, cell in columns:
        cells = [cell(result) for result in run.results.values()]
        if wanted and any(cells):
            for row, text in zip(rows, [title, *cells], strict=True):
                row.append(text or "")
    return rows
