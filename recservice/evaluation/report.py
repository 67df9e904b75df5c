"""The results of an evaluation as tables, as JSON, and as a self-contained HTML page."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from recservice.evaluation.feedback import Feedback
from recservice.evaluation.scores import Estimate
from recservice.evaluation.studies import Study

FORMAT_VERSION = 1

_LABELS = {
    "ndcg": "NDCG",
    "median_ms": "Median ms",
    "p99_ms": "p99 ms",
    "follow_through": "Follow-through",
}
_LOWER_IS_BETTER = ("median_ms", "p99_ms")
_STYLE = Path(__file__).with_suffix(".css")


class Section(NamedTuple):
    """One table of the report, with a row for each algorithm or variant."""

    title: str
    summary: str
    notes: list[str]
    rows: Mapping[str, Mapping[str, Any]]

    @property
    def measures(self) -> list[str]:
        return list(next(iter(self.rows.values()), {}))


def sections_of(studies: Sequence[Study], feedback: Feedback | None) -> list[Section]:
    sections = [
        Section(
            study.subject.capitalize(),
            f"The top {study.limit:,} for {study.users:,} users, split {study.split}.",
            study.notes,
            study.rows,
        )
        for study in studies
    ]
    if feedback:
        sections.append(Section("Feedback", "For each variant.", feedback.notes, feedback.rows))
    return sections


def measure_label(measure: str) -> str:
    return _LABELS.get(measure, measure.replace("_", " ").capitalize())


def format_number(value: float) -> str:
    """A count, or a value of 100 or more, as a whole number. Others get 3 significant digits."""
    return f"{value:,.0f}" if value >= 100 or isinstance(value, int) else f"{value:.3g}"


def as_json(studies: Sequence[Study], feedback: Feedback | None) -> dict[str, Any]:
    def plain(part: Study | Feedback) -> dict[str, Any]:
        rows = {
            name: {k: v._asdict() if isinstance(v, Estimate) else v for k, v in row.items()}
            for name, row in part.rows.items()
        }
        return asdict(part) | {"rows": rows}

    parts = {study.subject: plain(study) for study in studies}
    if feedback:
        parts["feedback"] = plain(feedback)
    return {"format_version": FORMAT_VERSION, **parts}


def as_html(sections: Sequence[Section]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>RecService evaluation</title><style>{_STYLE.read_text()}</style>"
        "<h1>Evaluation</h1><p>Lines and ranges are 95% confidence intervals over users.</p>"
        f"{''.join(map(_section_html, sections))}</html>\n"
    )


def _section_html(section: Section) -> str:
    first = next(iter(section.rows.values()), {})
    charts = (_chart_html(section, m) for m in section.measures if isinstance(first[m], Estimate))
    head = "".join(
        f'<th scope="col">{escape(measure_label(each))}</th>' for each in section.measures
    )
    rows = (
        f'<tr><th scope="row">{escape(name)}</th>{"".join(map(_cell_html, row.values()))}</tr>'
        for name, row in section.rows.items()
    )
    texts = "".join(f"<p>{escape(text)}</p>" for text in (section.summary, *section.notes))
    return (
        f'<h2>{escape(section.title)}</h2>{texts}<div class="charts">{"".join(charts)}</div>'
        f'<div class="table"><table><tr><td></td>{head}</tr>{"".join(rows)}</table></div>'
    )


def _cell_html(value: Estimate | int) -> str:
    if not isinstance(value, Estimate):
        return f"<td>{format_number(value)}</td>"
    estimate, low, high = map(format_number, value)
    return f"<td>{estimate}<small>{low} to {high}</small></td>"


def _chart_html(section: Section, measure: str) -> str:
    """A bar chart of one measure, with confidence intervals. The best bar is highlighted."""
    estimates = {name: row[measure] for name, row in section.rows.items()}
    scale = 100 / (max(each.high for each in estimates.values()) or 1)
    best = (min if measure in _LOWER_IS_BETTER else max)(each.value for each in estimates.values())
    bars = (
        f'<span>{escape(name)}</span><svg aria-hidden="true">'
        f'<rect class="{"best" * (value == best)}" width="{value * scale:.2f}%" height="16"/>'
        f'<line x1="{low * scale:.2f}%" x2="{high * scale:.2f}%" y1="8" y2="8"/></svg>'
        f"<span>{format_number(value)}</span>"
        for name, (value, low, high) in estimates.items()
    )
    return (
        f"<figure><figcaption>{escape(measure_label(measure))}</figcaption>{''.join(bars)}</figure>"
    )
