"""Field files built byte by byte from the standards, sharing no code with the readers."""

import contextlib
import math
import struct
import warnings

import numpy as np

from daskseis.errors import DaskseisWarning

FIELDS = {
    "record": (9, "i"),
    "channel": (13, "i"),
    "point": (17, "i"),
    "cdp": (21, "i"),
    "trid": (29, "h"),
    "summed": (33, "h"),
    "offset": (37, "i"),
    "gelev": (41, "i"),
    "selev": (45, "i"),
    "sdepth": (49, "i"),
    "water": (61, "i"),
    "scalel": (69, "h"),
    "scalco": (71, "h"),
    "sx": (73, "i"),
    "sy": (77, "i"),
    "gx": (81, "i"),
    "gy": (85, "i"),
    "units": (89, "h"),
    "delay": (109, "h"),
    "ns": (115, "H"),
    "dt": (117, "H"),
    "weight": (169, "h"),
    "cdpx": (181, "i"),
    "cdpy": (185, "i"),
    "inline": (189, "i"),
    "crossline": (193, "i"),
    "scalt": (215, "h"),
    "spare": (233, "f"),
}
DTYPES = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 12: "u8", 16: "u1"}


def ibm_word(value):
    if value == 0:
        return 0
    exponent = math.floor(math.log2(abs(value)) / 4) + 1
    return (value < 0) << 31 | (exponent + 64) << 24 | int(abs(value) * 16.0 ** (6 - exponent))


def encode(trace, code, order):
    endian = "big" if order == ">" else "little"
    if code == 1:
        return b"".join(ibm_word(float(value)).to_bytes(4, endian) for value in trace)
    if code in (7, 15):
        return b"".join(int(value).to_bytes(3, endian, signed=code == 7) for value in trace)
    if code == 4:  # Four times the value, with a gain of two.
        return b"".join((2 << 16 | int(4 * value) & 0xFFFF).to_bytes(4, endian) for value in trace)
    return np.asarray(trace).astype(order + DTYPES[code]).tobytes()


def segy(
    path,
    traces,
    *,
    code=5,
    order=">",
    su=False,
    text="cp037",
    binary=None,
    between=b"",
    extension=None,
    **headers,
):
    """Write `traces`. A header is one value or one per trace; `binary` is {byte: (type, value)}."""
    headers = {"ns": [len(trace) & 0xFFFF for trace in traces], "dt": 2000} | headers
    start = bytearray("C 1 A TEST".ljust(3200).encode(text) + bytes(400))
    defaults = {
        3217: ("H", int(np.max(headers["dt"]))),
        3221: ("H", len(traces[0]) & 0xFFFF),
        3225: ("H", code),
    }
    for byte, (kind, value) in (defaults | (binary or {})).items():
        struct.pack_into(order + kind, start, byte - 1, value)
    parts = [] if su else [start, between]
    for i, trace in enumerate(traces):
        header = bytearray(240 if extension is None else 480)
        values = {FIELDS[name]: value for name, value in headers.items()}
        values |= {(240 + byte, kind): value for (byte, kind), value in (extension or {}).items()}
        for (byte, kind), value in values.items():
            value = np.broadcast_to(value, len(traces))[i]
            struct.pack_into(order + kind, header, byte - 1, value if kind in "fd" else int(value))
        if extension is not None:
            header[472:] = b"SEG00001"
        parts += [header, encode(trace, code, order)]
    path.write_bytes(b"".join(parts))
    return path


def seg2(path, traces, *, code=4, order="<", ending=b"\0", common=None, **keywords):
    """Write `traces`. A keyword is one value or a list with one per trace."""

    def strings(pairs):
        texts = [
            f"{key} {value}".encode("latin-1") + ending for key, value in pairs.items() if value is not None
        ]
        raw = b"".join(struct.pack(f"{order}H", len(text) + 2) + text for text in texts) + bytes(2)
        return raw + bytes(-len(raw) % 4)

    def packed(trace):
        if code != 3:
            return np.asarray(trace).astype(order + {1: "i2", 2: "i4", 4: "f4", 5: "f8"}[code]).tobytes()
        raw = b""
        for group in np.reshape(trace, (-1, 4)).astype(int).tolist():
            powers = [max(0, abs(value).bit_length() - 15) for value in group]
            words = [abs(v) >> p if v >= 0 else ~(abs(v) >> p) for v, p in zip(group, powers, strict=True)]
            raw += struct.pack(f"{order}H4h", sum(p << 4 * i for i, p in enumerate(powers)), *words)
        return raw

    keywords = {"SAMPLE_INTERVAL": 0.002, "CHANNEL_NUMBER": list(range(1, len(traces) + 1))} | keywords
    body, pointers = strings({"ACQUISITION_DATE": "31/Foo/????"} | (common or {})), []
    for i, trace in enumerate(traces):
        text = strings(
            {key: value[i] if isinstance(value, list) else value for key, value in keywords.items()}
        )
        pointers.append(32 + 4 * len(traces) + len(body))
        fixed = struct.pack(f"{order}HHIIB", 0x4422, 32 + len(text), len(packed(trace)), len(trace), code)
        body += fixed.ljust(32, b"\0") + text + packed(trace)
    head = struct.pack(f"{order}4HB2sB2s", 0x3A55, 1, 4 * len(traces), len(traces), 1, b"\0", 1, b"\n")
    path.write_bytes(head.ljust(32, b"\0") + struct.pack(f"{order}{len(traces)}I", *pointers) + body)
    return path


def ramp(traces=6, samples=8):
    """Small whole numbers, which every format holds, and which differ from trace to trace."""
    return (np.arange(traces)[:, None] * 3 + np.arange(samples) + 1.0) % 127


def line(shots=2, receivers=3):
    """Headers of a line: shots 11, 12, ... every 100 m, and receivers every 10 m beyond each."""
    shot, receiver = np.divmod(np.arange(shots * receivers), receivers)
    return {
        "record": shot + 11,
        "channel": receiver + 1,
        "sx": 100 * shot,
        "gx": 100 * shot + 10 * (receiver + 1),
    }


def flat(survey):
    """The live traces, in order."""
    return survey.values[survey.live.values]


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings(action="ignore", category=DaskseisWarning):
        yield


def dzt(path, *channels, bits=16, window=16.0, density=50.0, blocks=None):
    """Write (scan, sample) arrays as the channels of a GSSI file. Each starts with its number and a mark."""
    heads = []
    for i, traces in enumerate(channels):
        head = bytearray(1024)
        struct.pack_into(
            "<5H5f",
            head,
            0,
            255,
            blocks or 1024,
            len(traces[0]),
            bits,
            0,
            100,
            density,
            0,
            0,
            window * (i + 1),
        )
        struct.pack_into("<Hf", head, 52, len(channels), 6)
        head[98:104] = b"%d00MHz" % (4 + i)
        heads.append(head)
    scans = np.stack(channels, axis=1) + {8: 128, 16: 32768, 32: 0}[bits]
    scans[..., 0], scans[..., 1] = np.arange(len(scans))[:, None], 100
    start = b"".join(heads).ljust(1024 * (blocks or 0), b"\0")
    path.write_bytes(start + scans.astype({8: "u1", 16: "<u2", 32: "<i4"}[bits]).tobytes())
    return path


def dt1(path, traces, *, positions=None, elevation=0.0, width=2, **keywords):
    """Write a pulseEKKO file and its header, whose keywords have _ for a space."""
    count = len(traces[0])
    positions = 0.5 * np.arange(len(traces)) if positions is None else positions
    with path.open("wb") as file:
        for i, (trace, x) in enumerate(zip(traces, positions, strict=True)):
            file.write(struct.pack("<8f", i + 1, x, count, elevation, 0, width, 800, 8).ljust(128, b"\0"))
            file.write(np.asarray(trace).astype("<i2" if width == 2 else "<f4").tobytes())
    header = {
        "NUMBER_OF_TRACES": len(traces),
        "NUMBER_OF_PTS/TRC": count,
        "TIMEZERO_AT_POINT": 3,
        "TOTAL_TIME_WINDOW": 2.0 * count,
        "POSITION_UNITS": "m",
        "ANTENNA_SEPARATION": 1.0,
        "SURVEY_MODE": "Reflection",
    } | keywords
    lines = [f"{key.replace('_', ' '):19}= {value} " for key, value in header.items() if value is not None]
    path.with_suffix(".HD").write_bytes("\r\r\n".join(["1234", "A line", *lines]).encode())
    return path


def mala(path, traces, **keywords):
    """Write a MALA file, of 32 bits if it is called .rd7, and its header."""
    np.asarray(traces).astype("<i4" if path.suffix.lower() == ".rd7" else "<i2").tofile(path)
    header = {
        "SAMPLES": len(traces[0]),
        "FREQUENCY": 500.0,
        "DISTANCE_FLAG": 1,
        "DISTANCE_INTERVAL": 0.5,
        "ANTENNA_SEPARATION": 1.0,
        "LAST_TRACE": len(traces),
    } | keywords
    path.with_suffix(".rad").write_text("".join(f"{k.replace('_', ' ')}:{v}\n" for k, v in header.items()))
    return path


def passcal(path, counts, *, order=">", bits=32, interval=2000, fields=None, **headers):
    """Write one trace as PASSCAL does. `fields` is {byte: (type, value)}."""
    short = {"ns": min(len(counts), 32767), "dt": interval if interval < 32767 else 1}
    raw = bytearray(
        segy(
            path, [counts], su=True, order=order, code=2 if bits == 32 else 3, **short | headers
        ).read_bytes()
    )
    own = {201: ("i", interval), 205: ("h", bits == 32), 229: ("i", len(counts))}
    for byte, (kind, value) in (own | (fields or {})).items():
        struct.pack_into(order + kind, raw, byte - 1, value)
    path.write_bytes(raw)
    return path
