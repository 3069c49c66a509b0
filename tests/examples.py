"""Run the manual's examples. A ``text`` block after a ``python`` block is what that one prints.

``python -m tests.examples`` rewrites those blocks, and the pictures that the examples save.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

from torch_brs.effects.estimands import ESTIMANDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```(\n\n```text\n(?P<shown>.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])-?\d+(\.\d*)?(?![\w%])")
WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))]


def run(page, folder):
    """For each example: its match, what it printed, and the names that exist after it."""
    names = {"__name__": "example"}
    with contextlib.chdir(folder), mock.patch.dict(ESTIMANDS):
        for example in EXAMPLE.finditer(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(example["code"], page.name, "exec"), names)
            lines = output.getvalue().splitlines()
            yield example, "".join(f"{line.rstrip()}\n" for line in lines), names


def _sds(lines):
    """For each line, the SD that it shows under the heading ``sd`` or after ``SD``, or else 0."""
    end = None
    for line in lines:
        if heading := re.search(r"(?<= )sd\b", line):
            end = heading.end()
        numbers = NUMBER.finditer(line)
        own = [n for n in numbers if n.end() == end or line[: n.start()].endswith("SD ")]
        yield float(own[0][0]) if own else 0.0


def _agree_on_a_line(shown, printed, sd):
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    for old, new in zip(NUMBER.finditer(shown), NUMBER.finditer(printed)):
        value = float(old[0])
        last_digit = 10.0 ** -len((old[1] or ".")[1:])
        allowed = max(0.1 * abs(value), 0 if value == sd else sd / 3) + 2 * last_digit
        if abs(value - float(new[0])) > allowed:
            return False
    return True


def agree(shown, printed):
    """The words are the same. The numbers may differ as another processor's chains would.

    That is by a tenth of the number itself, or a third of the SD on its line.
    """
    shown, printed = shown.splitlines(), printed.splitlines()
    return len(shown) == len(printed) and all(map(_agree_on_a_line, shown, printed, _sds(shown)))


def refresh(page):
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter([printed for _, printed, _ in run(page, folder)])
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "images")

    def with_output(example):
        printed = next(outputs)
        return f"```python\n{example['code']}```" + (
            f"\n\n```text\n{printed}```" if printed else ""
        )

    page.write_text(EXAMPLE.sub(with_output, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("always", UserWarning)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or WITH_EXAMPLES:
        refresh(page)
