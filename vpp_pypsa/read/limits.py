"""How large an input may be. Each limit is well above real use, and is checked before the work."""

from vpp_pypsa.errors import InputError

# SimBench's complete grid, from 380 kV down to the homes, has under 40,000 buses.
_LIMITS = {
    "buses": (200_000, "Read one feeder at a time."),
    "devices": (20_000, "Merge like devices at a bus, or read one feeder at a time."),
    "periods": (10_000, "Select the day to bid for, such as profiles.loc['2026-06-01']."),
    "values": (50_000_000, "Select the day to bid for, and one feeder's columns."),
    "bytes": (512 * 2**20, "Save only the feeder and the day to bid for."),
}
MAX_PERIODS = _LIMITS["periods"][0]
MAX_BYTES = _LIMITS["bytes"][0]


def check_size(count: int, what: str, source: str, *, at_least: bool = False) -> None:
    """Refuse `count` buses, devices, periods, values or bytes in `source` if that is too many."""
    limit, mend = _LIMITS[what]
    if count > limit:
        found = f"{'at least ' * at_least}{count:,} {what}"
        raise InputError(f"There are {found} in {source}, and the limit is {limit:,}. {mend}")
