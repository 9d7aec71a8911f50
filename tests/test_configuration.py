import pytest

from daskseis import arguments, configuration
from daskseis.errors import DaskseisError

TEXT = """\
# Température
name = "Müller # 1"
points = [
  [1, 2],
  [3, 4],
]

[[step]]
size = 1

[[step]]
note = '''
size = 9
'''
size = -2
"""


def read(tmp_path, content):
    path = tmp_path / "job.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return configuration.read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    assert read(tmp_path, TEXT.replace("\n", end).encode(encoding)) == {
        "name": "Müller # 1",
        "points": [[1, 2], [3, 4]],
        "step": [{"size": 1}, {"note": "size = 9\n", "size": -2}],
    }


def test_a_code_page_passes_in_comments_only(tmp_path):
    assert read(tmp_path, "dip = 40  # 40°".encode("cp1252")) == {"dip": 40}
    with pytest.raises(DaskseisError, match=r"line 2: byte 0xfc .* UTF-8"):
        read(tmp_path, TEXT.encode("cp1252"))
    with pytest.raises(DaskseisError, match="line 1: byte 0xfc"):
        read(tmp_path, 'name = "#ü"'.encode("cp1252"))


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("dt = 0,5", "decimals with a point"),
        ("x = 0:100:5", "in quotes"),
        ("kind = \u201cbox\u201d", "straight quotes"),
        (r'file = "C:\data\line.sgy"', "single quotes"),
        ("a = 2", "once"),
        ("x = [1, 2", "unclosed array"),
    ],
)
def test_syntax_errors_name_the_line_and_the_cure(tmp_path, line, hint):
    with pytest.raises(DaskseisError, match=f"job.toml, line 2: .*{hint}"):
        read(tmp_path, f"a = 1\n{line}\n")


def test_unreadable_files(tmp_path):
    with pytest.raises(DaskseisError, match=r"absent\.toml: No such file"):
        configuration.read(tmp_path / "absent.toml")
    with pytest.raises(DaskseisError, match="not a text file"):
        read(tmp_path, b"\xc3\x40\x00\x00\x01")


def test_calls_name_the_line_of_the_key(tmp_path):
    def step(first, size, note="", scale=1):
        return first + scale * arguments.positive("size", size)

    top = read(tmp_path, TEXT)
    good, bad = top.tables("step")
    assert good.call(step, 10, scale=3, unused=0) == 13
    with pytest.raises(DaskseisError, match="line 15: size must be above zero"):
        bad.call(step, 10)
    with pytest.raises(DaskseisError, match=r"line 8: \[step\] needs first"):
        good.call(step)
    with pytest.raises(DaskseisError, match=r"line 3: .* unknown key 'points'. Did you mean 'point'"):
        top.check(["name", "point", "step"])
    with pytest.raises(DaskseisError, match="line 2: name must be a table"):
        top.tables("name")
