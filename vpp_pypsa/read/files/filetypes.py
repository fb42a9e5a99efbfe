"""Opening a user's file: its size, its true kind whatever its name, and its encoding."""

import codecs
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.limits import MAX_BYTES, check_size

_ZIP = b"PK\x03\x04"
_PICKLE = "a pickle, and loading one can run any code. Where you trust it, load it yourself"
_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
_OTHER_KINDS = {
    **dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), _PICKLE),
    **dict.fromkeys((b"(dp0", b"(dp1", b"ccopy_reg\n", b"}q\x00"), _PICKLE),
    b"\xd0\xcf\x11\xe0": "an old .xls workbook or one with a password. Save it as a plain .xlsx",
    **dict.fromkeys((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc"), "compressed. Unpack it first"),
    **dict.fromkeys((b"\x89HDF", b"CDF\x01", b"CDF\x02"), "a netCDF or HDF5 file, as PyPSA writes"),
    b"PAR1": "a Parquet file. Read it with pandas, and pass the DataFrame",
    b"SQLite format": "an SQLite database. Load it yourself, and pass the result",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
}
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: PathLike, what: str) -> bytes:
    """The content of a text file or a workbook. `what` is, say, "a pandapower net"."""
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            raise InputError(f"{path} is a folder. Give the file that holds {what}.")
        check_size(file.stat().st_size, "bytes", str(path))
        with file.open("rb") as stream:
            # A pipe or a device states no size.
            data = stream.read(-1 if file.is_file() else MAX_BYTES + 1)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Give the file that holds {what}.") from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {what} from {str(path)[:200]}: {cause}.") from error
    check_size(len(data), "bytes", str(path), at_least=True)
    kind = next((kind for mark, kind in _OTHER_KINDS.items() if data.startswith(mark)), None)
    if kind or file.suffix.lower() in _PICKLE_SUFFIXES:
        raise InputError(f"Cannot read {what} from {path}: it is {kind or _PICKLE}.")
    if not data or data.isspace():
        raise InputError(f"{path} is empty. It should hold {what}.")
    return data


def read_text(path: PathLike, what: str) -> str:
    """The content of a text file in any usual encoding."""
    return decode(read_bytes(path, what), str(path))


def decode(data: bytes, source: str) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or, where it is none of them, Windows' cp1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{source} is cut off or damaged: byte {error.start} is not valid {encoding}. "
                "Save it again."
            ) from None
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")  # padding, and the end mark of DOS
    if "\0" in text:
        raise InputError(f"{source} is not a text file, or it is damaged. Save it again as UTF-8.")
    return text.replace("\ufeff", "")


def is_workbook(data: bytes) -> bool:
    """Whether the content is a zip archive, as every .xlsx file is."""
    return data.startswith(_ZIP)


@contextmanager
def workbook(data: bytes, source: str) -> Iterator[io.BytesIO]:
    """Yield an .xlsx file's content, and explain any failure to parse it in the block."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = {part.filename: part.file_size for part in archive.infolist()}
        check_size(sum(parts.values()), "bytes", f"{source} once unpacked")
        if "xl/workbook.xml" not in parts:
            raise InputError(
                f"{source} is a zip archive or a document, but no .xlsx workbook. "
                "Unpack it, or save it as .xlsx."
            )
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; only the values matter here.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield io.BytesIO(data)
    except InputError:
        raise
    except Exception as error:  # zip, zlib, XML and openpyxl share no narrower base
        raise InputError(
            f"{source} is cut off or damaged: it cannot be read as a workbook "
            f"({str(error)[:200]}). Save it again as .xlsx."
        ) from error
