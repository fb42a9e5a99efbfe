"""How large an input may be. Each limit is well above real use, and is checked before the work."""

from vpp_pypsa.errors import InputError

# SimBench's complete grid, from 380 kV down to the homes, has under 40,000 buses.
_LIMITS = {
    "buses": (200_000, "Read one feeder at a time."),
    "devices": (20_000, "Merge like devices at a bus, or read one feeder at a time."),
    "periods": (10_000, "Select the day to bid for, with snapshots=."),
    # Of a series that is yet to be cut, or of a long table: over three years of minutes.
    "rows": (2_000_000, "Save a shorter span, or fewer elements."),
    "values": (50_000_000, "Select the day to bid for, and one feeder's columns."),
    "bytes": (512 * 2**20, "Save only the feeder and the day to bid for."),
}
MAX_BYTES = _LIMITS["bytes"][0]


def limit(what: str) -> int:
    """The most buses, devices, periods, rows, values or bytes that are read."""
    return _LIMITS[what][0]


def check_size(count: int, what: str, source: str, *, at_least: bool = False) -> None:
    """Refuse `count` buses, devices, periods, rows, values or bytes in `source` if too many."""
    most, mend = _LIMITS[what]
    if count > most:
        found = f"{'at least ' * at_least}{count:,} {what}"
        raise InputError(f"There are {found} in {source}, and the limit is {most:,}. {mend}")
