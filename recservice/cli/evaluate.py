"""`recservice evaluate`."""

import json
import sys
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from recservice.cli import options, output
from recservice.cli.flag_groups import expand_flag_groups
from recservice.errors import InvalidInputError, about
from recservice.quoting import printable
from recservice.times import now_ms, parse_span, parse_time, to_ms

if TYPE_CHECKING:
    from recservice.evaluation.report import Section


_comparing = options.panel("Comparing algorithms")
_feedback = options.panel("Feedback on what was served")


@expand_flag_groups
def evaluate(
    *,
    follows: Annotated[
        str | None, Argument(help="Follows: user, influencer and, optionally, weight and time.")
    ] = None,
    events: Annotated[str | None, _comparing("Compare for items too.", metavar="FILE")] = None,
    event_columns: Annotated[str | None, _comparing("As --columns.", metavar="NAMES")] = None,
    only_items: Annotated[bool, _comparing("Skip the accounts.", "--only-items")] = False,
    holdout: Annotated[float, _comparing("The share of the rows to predict.")] = 0.1,
    split_at: Annotated[
        str | None, _comparing("Predict from this time on.", metavar="TIME")
    ] = None,
    at_random: Annotated[bool, _comparing("Split at random, times or not.", "--at-random")] = False,
    users: Annotated[int, _comparing("How many users to ask for.", min=1, max=10**6)] = 1000,
    min_history: Annotated[
        int, _comparing("Only users with so long a past.", min=1, max=10**9)
    ] = 1,
    limit: Annotated[int, _comparing("The length of each list.", min=1, max=1000)] = 20,
    half_life: Annotated[
        str | None, _comparing("For decay.", metavar="SPAN", show_default="from the events")
    ] = None,
    seed: Annotated[
        int, _comparing("For a random split, and the choice of users.", min=0, max=2**31)
    ] = 0,
    config: Annotated[
        Path | None, _comparing("Settings whose blends to compare.", metavar="FILE")
    ] = None,
    undirected: options.Undirected = False,
    impressions: Annotated[
        str | None, _feedback("user, item, variant and time.", metavar="FILE")
    ] = None,
    impression_columns: Annotated[str | None, _feedback("As --columns.", metavar="NAMES")] = None,
    outcomes: Annotated[
        str | None, _feedback("user, item, action and time.", metavar="FILE")
    ] = None,
    outcome_columns: Annotated[str | None, _feedback("As --columns.", metavar="NAMES")] = None,
    accept: Annotated[
        list[str] | None, _feedback("An action that accepts. Repeatable.", metavar="ACTION")
    ] = None,
    accept_within: Annotated[
        str, _feedback("From an impression to its follow.", metavar="SPAN")
    ] = "1d",
    observe_for: Annotated[
        str, _feedback("From that to the last engagement.", metavar="SPAN")
    ] = "7d",
    out: Annotated[Path, Option(metavar="NAME", help="Write NAME.json and NAME.html.")] = Path(
        "evaluation"
    ),
    as_json: options.Json = False,
    file_format: options.DatedFileFormat,
) -> None:
    """Compare the algorithms on your own data, or see what served results led to."""
    from recservice.evaluation import report
    from recservice.evaluation.feedback import AttributionWindows, feedback_of
    from recservice.evaluation.splits import EvaluationPlan
    from recservice.evaluation.studies import Evaluator
    from recservice.formats.files import ReadReport, Staged, fields
    from recservice.formats.files.staging import stage
    from recservice.graphs.snapshot.url import locate
    from recservice.settings.loading import load_settings

    for is_wrong, message in (
        (
            not (follows or impressions or outcomes),
            "Name a file of FOLLOWS, or pass --impressions and --outcomes.",
        ),
        (bool(impressions) != bool(outcomes), "--impressions and --outcomes go together."),
        (events and not follows, "--events needs a file of FOLLOWS too."),
        (only_items and not events, "--only-items needs --events."),
        (split_at and at_random, "Pass --split-at or --at-random, not both."),
        (not 0 < holdout < 1, "--holdout must lie between 0 and 1."),
        (
            not out.name or not out.absolute().parent.is_dir(),
            f"--out: {out} is not a name in a folder that exists.",
        ),
    ):
        if is_wrong:
            raise InvalidInputError(message)
    split_ms = to_ms(parse_time(split_at)) if split_at else None
    plan = EvaluationPlan(holdout, split_ms, at_random, undirected, users, min_history, limit, seed)
    windows = AttributionWindows(
        _span_ms("--accept-within", accept_within), _span_ms("--observe-for", observe_for)
    )
    blends = load_settings({}, {}, config).blends
    half_life_ms = _span_ms("--half-life", half_life or "0s")
    evaluator = Evaluator(plan, blends, {}, half_life_ms, _log_step)
    studies, feedback = [], None
    with ExitStack() as stack:

        def staged(layout: fields.Layout, file: str, names: str | None) -> Staged:
            read, reading = ReadReport(), replace(file_format, columns=names).read_options()
            latest_ms = now_ms() if layout is fields.EVENTS else None
            try:
                rows = stack.enter_context(
                    stage(layout, locate(file), reading, read, latest_ms=latest_ms)
                )
            except InvalidInputError as error:
                # The reader's advice names --columns, but each file here has a flag of its own.
                flag = "--columns" if file is follows else f"--{layout.noun[:-1]}-columns"
                raise InvalidInputError(str(error).replace("--columns", flag)) from None
            output.print_read_report(read, sys.stderr)
            return rows

        follow_rows = staged(fields.LIVE_FOLLOWS, follows, file_format.columns) if follows else None
        event_rows = staged(fields.EVENTS, events, event_columns) if events else None
        if impressions and outcomes:
            shown = staged(fields.IMPRESSIONS, impressions, impression_columns)
            feedback = feedback_of(
                shown, staged(fields.OUTCOMES, outcomes, outcome_columns), windows, accept or ()
            )
        if follow_rows and not only_items:
            studies.append(evaluator.accounts(follow_rows))
        if follow_rows and event_rows:
            studies.append(evaluator.items(follow_rows, event_rows))

    figures, sections = report.as_json(studies, feedback), report.sections_of(studies, feedback)
    if as_json:
        output.print_json(figures)
    for section in () if as_json else sections:
        _print_section(section)
    Path(f"{out}.json").write_text(json.dumps(figures, indent=2) + "\n")
    Path(f"{out}.html").write_text(report.as_html(sections), "utf-8")
    _log_step(f"\nWrote {out}.json and {out}.html")


def _span_ms(flag: str, span: str) -> int:
    with about(flag):
        return parse_span(span) // timedelta(milliseconds=1)


def _log_step(step: str) -> None:
    print(f"{step}.", file=sys.stderr)


def _print_section(section: Section) -> None:
    from recservice.evaluation.report import format_number, measure_label

    def cell(value: Any) -> str:
        if isinstance(value, int):
            return format_number(value)
        return f"{format_number(value.value)} ±{(value.high - value.low) / 2:.2g}"

    print(f"\n{section.title}. {section.summary} ± is half of a 95% confidence interval.\n")
    rows = ([name, *map(cell, row.values())] for name, row in section.rows.items())
    output.print_table(["", *(measure_label(each).upper() for each in section.measures)], rows)
    for note in section.notes:
        print(printable(note))
