"""This module holds `test`, the command that runs scenarios against the user's device under test (DUT)."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsnode.cli.arguments import (
    FILE,
    CommandWithProgram,
    bus_options,
    chosen_bus,
    config_option,
    config_overrides,
    protocol_option,
    require_unix,
    speed_option,
)
from bmsnode.cli.printing import log_line, show
from bmsnode.cli.startup import collect_garbage_rarely, import_aiohttp
from bmsnode.errors import InputError

if TYPE_CHECKING:
    from bmsnode.interfaces.pool import BusOptions
    from bmsnode.testrunner.runner import TestRunner
    from bmsnode.testrunner.time_mode import TimeMode

_FREE_PORT = "0"
_MAX_JOBS = 256

_EXAMPLE = """
\b
Example: after `bmsnode init charger`, run one test case on the charger.
  bmsnode test charger --only current --config charger.yaml \\
      --virtual-time -- python charger.py
"""


@click.command(cls=CommandWithProgram, epilog=_EXAMPLE)
@click.argument("targets", nargs=-1, required=True, metavar="SCENARIO|SUITE|FOLDER...")
@config_option
@protocol_option
@bus_options(default_listen="a free port")
@speed_option(
    "Run the clocks of the battery and of COMMAND this many times as fast as real time. This needs libfaketime."
)
@click.option(
    "--jobs",
    type=click.IntRange(1, _MAX_JOBS),
    default=1,
    metavar="N",
    help="Run this many scenarios at once, each with its own battery, bus and COMMAND. The default is 1.",
)
@click.option(
    "--virtual-time",
    is_flag=True,
    help="Run COMMAND in lock-step with the battery, as fast as the machine allows and the same way each time. "
    "COMMAND is a Python program, or is built with the header from `bmsnode export c-header`.",
)
@click.option(
    "--only",
    multiple=True,
    metavar="NAME",
    help="Run only the scenarios with this name, in which * matches any text. You can repeat this option.",
)
@click.option(
    "--skip",
    multiple=True,
    metavar="NAME",
    help="Skip the scenarios with this name, in which * matches any text. You can repeat this option.",
)
@click.option("--strict", is_flag=True, help="Report a warning as a failure, in the exit code and in the JUnit file.")
@click.option(
    "--list",
    "list_only",
    is_flag=True,
    help="Print the chosen scenarios, and why any of them would be skipped. Nothing is run.",
)
@click.option("--junit", type=FILE, metavar="FILE", help="Write a JUnit XML file, with a test case for each scenario.")
@click.option(
    "--report",
    type=FILE,
    metavar="FILE.html",
    help="Write one HTML page with the verdict, the charts, the frames and the DUT's output for each scenario.",
)
def test(junit: Path | None, report: Path | None, invocation: str, list_only: bool, **options: Any) -> None:
    """Test your device against scenarios or a bundled suite.

    The bundled suites are chademo, charger, gateway, gbt27930, load and monitor.

    COMMAND is the program of the device under test (DUT). Each scenario gets a fresh battery, and starts COMMAND
    again. Leave out COMMAND if the DUT is hardware, or is already running.

    COMMAND finds the bus in the environment variables CAN_INTERFACE, CAN_CHANNEL and CAN_CONFIG, which python-can
    reads. You can also write {channel}, {host}, {port} and {mqtt_port} in the arguments of COMMAND. A gateway finds
    its second bus in BMSNODE_SECOND_CHANNEL or {second_channel}.

    The exit code is 0 if at least one scenario passed and the others were skipped. A warning counts as a pass,
    unless you give --strict. The exit code is 2 for a bad argument, file or configuration, and otherwise 1.
    """
    if list_only:
        _list_cases(options)
        return
    from bmsnode.testrunner.report_files import remove_old_reports

    # This comes first, so that a run that is refused or killed leaves no earlier verdict behind.
    remove_old_reports(junit, report)
    require_unix()
    if options["virtual_time"]:
        collect_garbage_rarely()
    else:
        import_aiohttp()
    context = click.get_current_context()
    try:
        passed = _run_and_report(options, junit, report, invocation)
    except KeyboardInterrupt:
        # Other commands end with 0 after Ctrl-C, but here 0 would say that the DUT passed.
        passed = False
    if not passed:
        context.exit(1)


def _list_cases(options: dict[str, Any]) -> None:
    """Print each chosen test case with its description, and with the reason if it would be skipped."""
    from bmsnode.scenario.verdict import Verdict

    results = _build_runner(options, junit=None, report=None).results
    width = max(len(result.name) for result in results)
    for result in results:
        show(f"{result.name:<{width}}  {result.description}".rstrip())
        if result.verdict == Verdict.SKIPPED:
            show(f"{'':<{width}}  skipped: {result.explanation}")


def _run_and_report(options: dict[str, Any], junit: Path | None, report: Path | None, invocation: str) -> bool:
    """Run the scenarios, print their results and write the reports. Return whether the DUT passed.

    Raise InputError if the run shows that the configuration does not describe the DUT.
    """
    from bmsnode.cli.progress import console_listener
    from bmsnode.testrunner import measured_times
    from bmsnode.testrunner.html_report import page
    from bmsnode.testrunner.junit import junit_of_results
    from bmsnode.testrunner.report_files import write_reports
    from bmsnode.testrunner.result import all_passed, tally, untested_outputs

    runner = _build_runner(options, junit, report)
    runner.check()
    results = runner.results
    strict = options["strict"]
    try:
        with console_listener() as listener:
            runner.run(listener, options["jobs"])
        early_stop = runner.early_stop
        if early_stop and not early_stop.is_configuration_error:
            show(str(early_stop))
        table_of_times = measured_times.as_text(results)
        if table_of_times:
            show(f"\n{table_of_times}\n")
        for sentence in untested_outputs(results):
            show(sentence)
        show(tally(results))
    finally:
        # An interrupted run also gets its reports.
        write_reports(
            {
                junit: lambda: junit_of_results(results, strict=strict),
                report: lambda: page(results, invocation, runner.early_stop, strict=strict),
            }
        )
    if early_stop and early_stop.is_configuration_error:
        raise InputError(str(early_stop))
    return all_passed(results, strict=strict)


def _build_runner(options: dict[str, Any], junit: Path | None, report: Path | None) -> "TestRunner":
    """Load the chosen scenarios, check that the reports can be written, log any warnings, and return the runner."""
    from bmsnode.scenario.context import DutPresence
    from bmsnode.scenario.setup import RunSetup
    from bmsnode.testrunner.collect import collect
    from bmsnode.testrunner.report_files import prepare_reports
    from bmsnode.testrunner.runner import TestRunner

    bus, overrides = chosen_bus(options, default_listen=_FREE_PORT)
    overrides |= config_overrides(options)
    dut_presence = DutPresence.RUNNING
    if options["command"]:
        dut_presence = DutPresence.FRESH
    time_mode = _choose_time_mode(options, bus)
    common_setup = RunSetup(
        config=options["config"],
        flags=overrides,
        dut_presence=dut_presence,
        dut_uses_c_header=time_mode.dut_uses_c_header,
    )
    selection = collect(options["targets"], options["only"], options["skip"], common_setup)
    for case in selection.cases:
        case.setup.check_outputs(junit, report)
    prepare_reports(junit, report)
    runner = TestRunner(selection, time_mode)
    for warning in runner.warnings:
        log_line(f"warning: {warning}")
    return runner


def _choose_time_mode(options: dict[str, Any], bus: "BusOptions") -> "TimeMode":
    """Return real time or virtual time. Refuse the options that make no sense in virtual time."""
    if not options["virtual_time"]:
        from bmsnode.testrunner.real_time.mode import RealTimeMode

        return RealTimeMode(options["command"], bus, options["speed"], options["jobs"])

    from bmsnode.testrunner.virtual_time.mode import VirtualTimeMode
    from bmsnode.testrunner.virtual_time.programs import launcher_for

    if not options["command"]:
        raise click.UsageError("--virtual-time can control only a program that it starts; give a COMMAND after --")
    if options["speed"] != 1:
        raise click.UsageError("--virtual-time already runs as fast as the machine allows; leave out --speed")
    for flag in ("iface", "listen"):
        if options[flag] is not None:
            raise click.UsageError(f"--{flag} opens a bus in real time, and --virtual-time opens none; choose one")
    return VirtualTimeMode(launcher_for(options["command"]), options["command"])
