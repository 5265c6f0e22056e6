import re
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def test_the_examples_run_and_count_right(capsys):
    names = {}
    for page in ("library.md", "statistics.md"):
        for example in re.findall(
            r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL
        ):
            exec(example, names)
    assert abs(int(capsys.readouterr().out.split()[0]) - 2502) < 100
    assert len(names["releases"]) == 2
