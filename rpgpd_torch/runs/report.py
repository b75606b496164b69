"""`report.html`: one offline page on a run. The template escapes everything, so users' names stay text."""

import base64
import io
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rpgpd_torch.certification.certificate import Certificate
from rpgpd_torch.config.files import load_config, require_run
from rpgpd_torch.config.schema import Config
from rpgpd_torch.files import write_atomically
from rpgpd_torch.runs.directory import read_summary

REPORT_FILE = "report.html"
TEMPLATES = Environment(loader=PackageLoader("rpgpd_torch", "runs"), autoescape=True, undefined=StrictUndefined)


def write_report(directory: Path, config: Config | None = None) -> Path:
    """Write a run's page from its files. A caller that holds its `config` spares reading that."""
    # Matplotlib takes a while to import, and most uses of the package draw nothing.
    from rpgpd_torch.runs.charts import draw_curves, draw_frontiers

    summary, config_file = read_summary(directory), require_run(directory)
    certificate = summary["certificate"] and Certificate.from_dict(summary["certificate"])
    constraints, frontiers = (config or load_config(config_file)).constraints, summary.get("frontiers")
    misses = [each.name for each in constraints if each.probability]
    misses += [name for name in summary["multipliers"] if name.startswith(tuple(f"{each}[" for each in misses))]
    budgets = {
        each.name: 1 - each.probability if each.probability else each.at_most or each.at_least or 0
        for each in constraints
    }
    page = _page(
        certificate,
        name=directory.resolve().name,
        summary=summary,
        misses=misses,
        curves=_encoded(draw_curves(directory, misses=misses)),
        frontiers=frontiers and _encoded(draw_frontiers(frontiers, budgets)),
        config=config_file.read_text(encoding="utf-8"),
    )
    write_atomically(directory / REPORT_FILE, page)
    return directory / REPORT_FILE


def write_certificate(certificate: Certificate, path: Path) -> None:
    """Write the page of a certificate that belongs to no run."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, _page(certificate, name=path.stem, summary=None))


def _page(certificate: Certificate | None, **values: Any) -> str:
    from rpgpd_torch.runs.charts import draw_totals

    counted = [each for each in certificate.constraints if each.histogram] if certificate else []
    totals = counted and _encoded(draw_totals(counted))
    return TEMPLATES.get_template("report.jinja").render(certificate=certificate, totals=totals, **values)


def _encoded(figure: Any) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return base64.b64encode(picture.getvalue()).decode()
