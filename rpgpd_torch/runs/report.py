"""`report.html`: one offline page on a run. The template escapes everything, so users' names stay text."""

import base64
import io
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.files import write_atomically
from rpgpd_torch.runs.directory import read_summary
from rpgpd_torch.settings.files import require_run

REPORT_FILE = "report.html"


def write_report(directory: Path) -> Path:
    # Matplotlib takes a while to import, and most uses of the package draw nothing.
    from rpgpd_torch.runs.charts import draw_curves

    summary, picture = read_summary(directory), io.BytesIO()
    draw_curves(directory).savefig(picture, format="png", dpi=130)
    templates = Environment(loader=PackageLoader("rpgpd_torch", "runs"), autoescape=True, undefined=StrictUndefined)
    page = templates.get_template("report.jinja").render(
        name=directory.resolve().name,
        summary=summary,
        certificate=summary["certificate"] and Certificate.from_dict(summary["certificate"]),
        curves=base64.b64encode(picture.getvalue()).decode(),
        config=require_run(directory).read_text(encoding="utf-8"),
    )
    write_atomically(directory / REPORT_FILE, page)
    return directory / REPORT_FILE
