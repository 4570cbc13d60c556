"""This module holds the command `analyze`, which checks a recording of a real bus."""

import shlex
from pathlib import Path
from typing import Any

import click

from bmsnode.cli.arguments import FILE, ConfigFile, config_overrides
from bmsnode.cli.printing import log_line, show
from bmsnode.cli.startup import collect_garbage_rarely
from bmsnode.errors import InputError


@click.command()
@click.argument("log", type=FILE)
@click.option(
    "--protocol",
    metavar="NAME|FILE",
    help="Use this bundled protocol or this profile. By default the protocol is recognised.",
)
@click.option(
    "--config",
    type=ConfigFile(),
    metavar="FILE|PACK",
    help="Read the tolerances under `device`, and any protocol, address or parameters, from this file.",
)
@click.option("--json", "prints_json", is_flag=True, help="Print the results as JSON instead of as text.")
@click.option("--csv", type=FILE, metavar="FILE", help="Write the decoded readings to this CSV file.")
@click.option("--junit", type=FILE, metavar="FILE", help="Write a JUnit XML file, with a test case for each rule.")
@click.option("--report", type=FILE, metavar="FILE.html", help="Write one HTML page with the results and the charts.")
def analyze(**options: Any) -> None:
    """Summarise a CAN log, and find out who misbehaved in it.

    LOG is a recording of a battery and its charger, inverter or load. The command recognises the protocol, and checks
    the current against the limits, the enable flags and the alarms that the battery sent.

    The exit code is 0 if the rules were checked and held. It is 1 if a rule was broken, or if no rule could be checked.
    It is 2 if the log cannot be read, or if its protocol is unknown.
    """
    try:
        held = _analyze_and_report(options)
    except KeyboardInterrupt:
        # Other commands end with 0 after Ctrl-C, but here 0 would say that the rules held.
        held = False
    if not held:
        click.get_current_context().exit(1)


def _analyze_and_report(options: dict[str, Any]) -> bool:
    """Analyze the log, print the results and write the files. Return whether the rules were checked and held."""
    collect_garbage_rarely()
    from bmsnode.files.text import check_writable
    from bmsnode.scenario.verdict import Verdict
    from bmsnode.testrunner.report_files import prepare_reports, write_reports
    from bmsnode.tools.analyze import analysis, json_report, reports, summary

    csv = options["csv"]
    junit = options["junit"]
    report = options["report"]
    _check_outputs(options)
    prepare_reports(junit, report)
    if csv:
        check_writable(csv)

    flags = config_overrides(options)
    result = analysis.analyze(options["log"], options["config"], flags, csv, draws_charts=report is not None)
    for warning in result.recording.warnings:
        log_line(f"warning: {warning}")
    if options["prints_json"]:
        show(json_report.as_json(result))
    else:
        show(summary.as_text(result))
    write_reports(
        {junit: lambda: reports.as_junit(result), report: lambda: reports.as_html(result, _invocation(options))}
    )
    return result.verdict in (Verdict.PASSED, Verdict.WARNING)


def _check_outputs(options: dict[str, Any]) -> None:
    """Raise InputError if an output would overwrite an input or another output."""
    in_use = {Path(options[key]).resolve() for key in ("log", "config", "protocol") if options[key]}
    for path in filter(None, (options["csv"], options["junit"], options["report"])):
        if path == Path("-"):
            raise InputError("standard output already gets the results; give the name of a file instead of -")
        if path.resolve() in in_use and not path.is_char_device():
            raise InputError(f"{path}: this run already reads or writes that file; choose another name")
        in_use.add(path.resolve())


def _invocation(options: dict[str, Any]) -> str:
    """Return the part of the command line that decides the results."""
    words = ["bmsnode", "analyze", str(options["log"])]
    for key in ("protocol", "config"):
        if options[key]:
            words += [f"--{key}", str(options[key])]
    return shlex.join(words)
