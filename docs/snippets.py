"""Run the code in the manual's pages: ``python -m docs.snippets [--write] [PAGE ...]``.

Each page runs from top to bottom, in a process and an empty folder of its own. docs/development.md lists
the comments that steer it.
"""

import argparse
import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from docs.tools.images import DATA, DOCS, keep

_WORDS = "data|setup|picture|file|skip|fails|output"
_PIECE = re.compile(
    rf"^<!-- (?P<word>{_WORDS})\b:?\s*(?P<rest>.*?)\s*-->|^```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)", re.MULTILINE)


class NoData(Exception):
    """The rest of a page needs outside data, which is absent."""


class Page:
    """One run of a page, in the current folder."""

    def __init__(self, path: Path, write: bool) -> None:
        self.path, self.write = path, write
        self.text = path.read_text(encoding="utf-8")
        self.names = {"__name__": "__main__"}
        self.marks: dict[str, str] = {}  # The comments that wait for the next block.
        self.printed = ""
        self.blocks = 0

    def run(self) -> None:
        text = _PIECE.sub(self.piece, self.text)
        if self.write and text != self.text:
            self.path.write_text(text, encoding="utf-8")

    def piece(self, match: re.Match) -> str:
        """Act on a comment or a block, and return it with its outputs brought up to date."""
        self.line = self.text.count("\n", 0, match.start()) + 1
        if match["word"] in ("data", "setup", "picture"):
            getattr(self, match["word"])(match["rest"])
        elif match["word"]:
            self.marks[match["word"]] = match["rest"]
        else:
            marks, self.marks = self.marks, {}
            opening = self.text[match.start() : match.start("code")]
            return f"{opening}{self.block(match['language'], match['code'], marks)}```"
        return match[0]

    def block(self, language: str, code: str, marks: dict[str, str]) -> str:
        if "file" in marks:
            Path(marks["file"]).parent.mkdir(parents=True, exist_ok=True)
            Path(marks["file"]).write_text(code, encoding="utf-8")
        elif "output" in marks:
            return self.printed
        elif "skip" in marks:
            if language == "python":
                compile(code, self.path, "exec")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                self.setup(code)
            self.printed = _trimmed(printed.getvalue())
        elif language == "sh":
            self.printed = self.shell(code, "fails" in marks)
        elif language == "console":
            return "".join(
                f"$ {line}\n{self.shell(line, 'fails' in marks)}" for line in _COMMAND.findall(code)
            )
        elif not language:
            raise SystemExit(f"{self.path}:{self.line}: give the block a language, such as sh or text.")
        return code

    def shell(self, script: str, fails: bool) -> str:
        self.blocks += 1
        done = subprocess.run(
            ["bash", "-ec", script],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        printed = done.stdout.decode().replace(f"{Path.cwd()}{os.sep}", "")
        if bool(done.returncode) != fails:
            raise SystemExit(
                f"{self.path}:{self.line}: exit status {done.returncode} from\n{script}\n{printed}"
            )
        return _trimmed(printed)

    def setup(self, code: str) -> None:
        self.blocks += 1
        exec(compile("\n" * self.line + code, self.path, "exec"), self.names)

    def data(self, names: str) -> None:
        if not DATA.is_dir():
            raise NoData
        for each in names.split(","):
            source, target = _renamed(each)
            Path(target).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if (DATA / source).is_dir() else shutil.copyfile)(DATA / source, target)

    def picture(self, names: str) -> None:
        import matplotlib.pyplot as plt

        source, target = _renamed(names)
        drawn = " as " not in names
        if not (plt.get_fignums() if drawn else Path(source).exists()):
            raise SystemExit(f"{self.path}:{self.line}: nothing has drawn {source}.")
        if self.write:
            keep(plt.gcf() if drawn else Path(source), target)
        plt.close("all")


def _renamed(text: str) -> tuple[str, str]:
    source, _, target = text.strip().partition(" as ")
    return source, target or Path(source).name


def _trimmed(printed: str) -> str:
    """Without trailing space, or the lines of progress, which differ from run to run."""
    lines = (line for line in printed.rstrip().splitlines() if not re.match(r"\S+: \d+%, ", line))
    return "".join(f"{line.rstrip()}\n" for line in lines)


def run_here(path: Path, write: bool) -> None:
    os.environ.update(MPLBACKEND="Agg", COLUMNS="110", NO_COLOR="1", PYTHONUNBUFFERED="1")
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    page, start, rest = Page(path.resolve(), write), time.perf_counter(), ""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, contextlib.chdir(folder):
        try:
            page.run()
        except NoData:
            rest = f"; skipped from line {page.line}, as ../shared/data is absent"
    print(f"{path.name}: {page.blocks} snippets, {time.perf_counter() - start:.0f} s{rest}", flush=True)


def run_apart(paths: list[Path], write: bool) -> list[str]:
    """Run each page in a new process, and return the names of those that failed."""
    command = [sys.executable, "-m", "docs.snippets", *["--write"] * write]
    return [path.name for path in paths if subprocess.call([*command, path.resolve()], cwd=DOCS.parent)]


def pages(holding: str = "```") -> list[Path]:
    found = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
    return [path for path in found if holding in path.read_text(encoding="utf-8")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, metavar="PAGE", help="default: all, and the README")
    parser.add_argument("--write", action="store_true", help="update the outputs and pictures of the pages")
    options = parser.parse_args()
    if len(options.pages) == 1:
        run_here(options.pages[0], options.write)
    elif failed := run_apart(options.pages or pages(), options.write):
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
