"""What we print must pass through a narrow encoding, as on Windows when output goes to a file."""

import ast
from pathlib import Path

import frailtyzoo as fz


def test_a_joint_model_prints_in_ascii():
    rows = fz.datasets.simulate_joint(30, random_seed=1)
    text = str(fz.JointFrailty("Surv(start, stop, event) ~ x + (1 | id)", rows, terminal="death", hazard="weibull"))
    assert "to the power alpha" in text and text.isascii()


def test_no_text_of_a_model_or_a_result_is_beyond_cp1252():
    """The readers of data/ and io/ match such characters, and a table's escapes translate them."""
    package = Path(fz.__file__).parent
    beyond = []
    for file in set(package.rglob("*.py")) - {*package.glob("data/**/*.py"), *package.glob("io/*.py")}:
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        unprinted = {node.value for node in nodes if isinstance(node, ast.Expr)}
        unprinted |= {key for node in nodes if isinstance(node, ast.Dict) for key in node.keys}
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in unprinted]
        beyond += [
            (file.name, text)
            for text in texts
            if isinstance(text, str) and text.encode("cp1252", "ignore").decode("cp1252") != text
        ]
    assert not beyond
