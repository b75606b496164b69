"""`report.html`: one offline page on a run. The template escapes everything, so users' names stay text."""

import base64
import io
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rpgpd_torch.certificate.certificate import Certificate
from rpgpd_torch.files import write_atomically
from rpgpd_torch.runs.directory import read_summary
from rpgpd_torch.settings.files import load_config, require_run

REPORT_FILE = "report.html"


def write_report(directory: Path) -> Path:
    # Matplotlib takes a while to import, and most uses of the package draw nothing.
    from rpgpd_torch.runs.charts import draw_curves, draw_totals

    summary = read_summary(directory)
    certificate = summary["certificate"] and Certificate.from_dict(summary["certificate"])
    counted = [each for each in certificate.constraints if each.histogram] if certificate else []
    misses = [each.name for each in load_config(require_run(directory)).constraints if each.probability]
    templates = Environment(loader=PackageLoader("rpgpd_torch", "runs"), autoescape=True, undefined=StrictUndefined)
    page = templates.get_template("report.jinja").render(
        name=directory.resolve().name,
        summary=summary,
        certificate=certificate,
        misses=misses,
        totals=counted and _encoded(draw_totals(counted)),
        curves=_encoded(draw_curves(directory, misses=misses)),
        config=require_run(directory).read_text(encoding="utf-8"),
    )
    write_atomically(directory / REPORT_FILE, page)
    return directory / REPORT_FILE


def _encoded(figure: Any) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return base64.b64encode(picture.getvalue()).decode()
