"""Run examples/tutorial.py, and write it with its output and pictures as docs/tutorial.md."""

import io
import logging
import re
from contextlib import redirect_stdout
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).parent
SCRIPT = DOCS.parent / "examples" / "tutorial.py"
HEAD = "<!-- Written by `make tutorial` from examples/tutorial.py. Edit that. -->"
DPI = 90


def cells() -> list[tuple[bool, str]]:
    """Whether each cell is code, and its text as the page shows it."""
    _, *parts = re.split(r"^# %%(.*)\n", SCRIPT.read_text(encoding="utf-8"), flags=re.M)
    return [
        (not kind, (re.sub(r"^# ?", "", text, flags=re.M) if kind else text).strip())
        for kind, text in zip(parts[::2], parts[1::2], strict=True)
    ]


def main() -> None:
    pyplot.switch_backend("agg")
    logging.disable(logging.INFO)
    blocks, names, pictures = [HEAD], {}, 0
    for is_code, text in cells():
        blocks.append(f"```python\n{text}\n```" if is_code else text)
        if not is_code:
            continue
        with redirect_stdout(io.StringIO()) as printed:
            exec(text, names)
        if printed.getvalue():
            blocks.append(f"```text\n{printed.getvalue().rstrip()}\n```")
        for number in pyplot.get_fignums():
            pictures += 1
            path, plot = f"images/tutorial-{pictures}.png", re.search(r"vpp\.(plot_\w+)", text)[1]
            pyplot.figure(number).savefig(DOCS / path, dpi=DPI)
            blocks.append(f"![What {plot} draws]({path})")
        pyplot.close("all")
    (DOCS / "tutorial.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
