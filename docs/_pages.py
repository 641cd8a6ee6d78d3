"""Runs the examples of plain Markdown pages, and writes equations as MathML, which needs no script or network."""

import re
import shlex
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

FENCE = re.compile(r"^```(python|sh)\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
NOTEBOOK = "---\nfile_format: mystnb\nkernelspec: {name: python3, display_name: Python}\n---\n"
SETUP = """
import warnings
import matplotlib.pyplot as plt
from frailtyzoo._command import main as _command

warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
for _category in (RuntimeWarning, DeprecationWarning, FutureWarning):
    warnings.filterwarnings("error", category=_category, module="frailtyzoo")
get_ipython().display_formatter.ipython_display_formatter.for_type(plt.Axes, lambda axes: None)
plt.close(plt.figure())
plt.rcParams["figure.figsize"] = (6.4, 4)
"""


def cell(code, tags=""):
    return f"```{{code-cell}} ipython3\n:tags: [{tags}]\n\n{code.strip()}\n```\n"


def as_cells(fence):
    language, code = fence.groups()
    if language == "python":
        return cell(code)
    commands = [line for line in code.replace("\\\n", "").splitlines() if line.startswith("frailtyzoo fit")]
    calls = [cell(f"assert _command({shlex.split(line)[1:]}) == 0", "remove-input") for line in commands]
    return "\n".join([fence[0], *calls])


def as_notebook(app, name, source):
    if not name.startswith("docs/"):
        return
    page = FENCE.sub(as_cells, source[0])
    if page != source[0]:
        source[0] = NOTEBOOK + cell(SETUP, "remove-cell") + page


def mathml(node, display):
    """The converter takes functions and ∼ for variables, which get no space around them."""
    text = convert(node.astext(), display=display).replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>")
    return re.sub(r"<mi>(log|exp)</mi>", r'<mo lspace="0.15em" rspace="0.15em">\1</mo>', text)


def inline_math(translator, node):
    translator.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def block_math(translator, node):
    translator.body.append(f'<div class="equation">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def without_unknown(app, what, name, entry, options, signature, returned):
    """``**unknown`` only catches misspelt keywords."""
    return signature and re.sub(r"(, )?\*\*unknown", "", signature), returned


def keep_to_one_folder(app):
    """MyST-NB would leave its pictures beside the site, in the repository. The site hides itself from git."""
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=str(Path(app.doctreedir) / "outputs"))
    (Path(app.outdir) / ".gitignore").write_text("*\n")


def setup(app):
    app.connect("builder-inited", keep_to_one_folder, priority=900)
    app.connect("autodoc-process-signature", without_unknown)
    app.connect("source-read", as_notebook)
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
    return {"parallel_read_safe": True}
