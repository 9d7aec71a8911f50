"""Telling formats by their first bytes: those that other libraries read for us, and those that none does."""

from __future__ import annotations

import re
import struct

HDF5 = b"\x89HDF\r\n\x1a\n"
# What ObsPy reads, by its names for them; and what DASCore may.
NODAL = {"miniSEED": "MSEED", "SAC": "SAC", "Fairfield": "RG16"}
FIBRE = ("HDF5", "TDMS")
SAC_HEADER = 632

_UNPACK = "Unpack it first: of compressed files only gzip is read."
_MARKS = {
    b"PK\x03\x04": f"is a zip archive or a workbook. {_UNPACK}",
    b"BZh": f"is compressed with bzip2. {_UNPACK}",
    b"\xfd7zXZ": f"is compressed with xz. {_UNPACK}",
    b"7z\xbc\xaf": f"is a 7-Zip archive. {_UNPACK}",
    b"Rar!": f"is a RAR archive. {_UNPACK}",
    b"\x28\xb5\x2f\xfd": f"is compressed with Zstandard. {_UNPACK}",
    b"\x1f\x9d": f"is compressed with compress (.Z). {_UNPACK}",
    b"\x1f\x8b\x08": "is gzipped twice. Unpack it once first.",
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Fetch it with git lfs pull.",
    b"MS\x03": "is miniSEED 3, which ObsPy does not read. Convert it to miniSEED 2.",
    b"\x93NUMPY": "is a NumPy array. Load it with numpy.load, and use from_arrays.",
    b"MATLAB ": "is a MATLAB file. Load it with scipy.io.loadmat, and use from_arrays.",
    b"CDF\x01": "is NetCDF-3. Open it with xarray, and use from_arrays.",
    b"CDF\x02": "is NetCDF-3. Open it with xarray, and use from_arrays.",
    b"WID2 ": "is GSE2. Read it with obspy.read, and use from_obspy.",
    b"%PDF": "is a PDF document.",
    b"\x89PNG": "is a PNG picture.",
}
_SEGD_START = re.compile(r"(\d{4}|ffff)(80(15|22|24|36|38|42|44|48|58|80)|90(36|38|58|80))")
_SEGD_MAKERS = {"13": "Sercel", "18": "Geometrics", "20": "Fairfield", "61": "SmartSolo"}
_SEGD_ADVICE = "which daskseis does not read. Export SEG-Y or miniSEED with the recorder's software."


def delegated(head: bytes, size: int) -> str | None:
    """The format, if it is among `NODAL` or `FIBRE`."""
    if head.startswith(HDF5):
        return "HDF5"
    if head.startswith(b"TDSm"):
        return "TDMS"
    if re.match(rb"[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}", head) and len(head) >= 48:
        dates = (struct.unpack_from(f"{order}HHBB", head, 20) for order in "><")
        if any(1900 <= y <= 2100 and 1 <= day <= 366 and h < 24 and m < 60 for y, day, h, m in dates):
            return "miniSEED"
    if sac_order(head, size):
        return "SAC"
    # Fairfield's receiver gathers are SEG-D with its maker's code and the revision 1.6.
    return "Fairfield" if _is_segd(head) and head[16] == 0x20 and head[42:44] == b"\1\6" else None


def sac_order(head: bytes, size: int) -> str | None:
    """The byte order of a SAC file, by its header's version, sample count and unset fields."""
    for order in "<>" if len(head) >= SAC_HEADER else ():
        version, count = (struct.unpack_from(f"{order}i", head, at)[0] for at in (304, 316))
        if version in (6, 7) and (size == SAC_HEADER + 4 * count or b"-12345" in head[440:SAC_HEADER]):
            return order
    return None


def _is_segd(head: bytes) -> bool:
    """The general header starts in binary-coded decimal: a file number, and a format code."""
    return len(head) >= 32 and bool(_SEGD_START.fullmatch(head[:4].hex()))


def foreign(head: bytes) -> str | None:
    """What a file that we cannot read is, and the way in, to follow its name."""
    for mark, message in _MARKS.items():
        if head.startswith(mark):
            return message
    if head[257:262] == b"ustar":
        return "is a tar archive. Unpack it first."
    if re.match(rb".{4}SD\d\.\d", head, re.DOTALL):
        return f"is SEG-D with a tape label, {_SEGD_ADVICE}"
    if _is_segd(head):
        maker = _SEGD_MAKERS.get(head[16:17].hex())
        return f"is SEG-D ({f'{maker}, ' if maker else ''}format {head[2:4].hex()}), {_SEGD_ADVICE}"
    if re.match(rb"\d{6}V 010", head):
        return "is a full SEED volume. Read it with obspy.read, and use from_obspy."
    if head[:4] in (b"VOL1", "VOL1".encode("cp037")):
        return "starts with an ANSI or IBM tape label. Copy the files off the tape image first."
    if head[:8] == bytes(8) and head[8:12] in (struct.pack("<I", 3212), struct.pack("<I", 140)):
        return "is a tape image (TIF), with marks between its records. Copy the files off it first."
    if head[:4] in (struct.pack(">I", 3200), struct.pack("<I", 3200)) and head[3204:3208] == head[:4]:
        return "is SEG-Y with a Fortran or tape record mark round each block. Write it again as a stream."
    if re.match(rb"\s*<(!doctype html|html)", head, re.IGNORECASE):
        return "is a web page, not the data. Download the file itself."
    return None
