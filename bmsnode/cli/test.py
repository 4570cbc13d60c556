"""`test`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsnode.cli.arguments import FILE, bus_options, chosen_bus, configured, log_line, needs_unix, show, speed_option
from bmsnode.cli.running import CONFIG, PROTOCOL
from bmsnode.cli.startup import import_aiohttp

if TYPE_CHECKING:
    from bmsnode.testrunner.runner import TestRunner


class _Test(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Everything after -- is the program."""
        split = args.index("--") if "--" in args else len(args)
        rest = super().parse_args(ctx, args[:split])
        if split == len(args) - 1:
            raise click.UsageError("give a COMMAND after --, or leave both out", ctx)
        ctx.params |= {"command": args[split + 1 :], "invocation": shlex.join(["bmsnode", "test", *args])}
        return rest

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- COMMAND...]"]


@click.command(cls=_Test)
@click.argument("targets", nargs=-1, required=True, metavar="SCENARIO|SUITE|FOLDER...")
@CONFIG
@PROTOCOL
@bus_options("a free port")
@speed_option("Run the battery's clock, and COMMAND's, this many times as fast. Needs libfaketime.")
@click.option("--only", multiple=True, metavar="NAME", help="Run just these scenarios; * matches any text. Repeatable.")
@click.option("--skip", multiple=True, metavar="NAME", help="Skip these. Repeatable.")
@click.option("--junit", type=FILE, metavar="FILE", help="A test case for each scenario.")
@click.option("--report", type=FILE, metavar="FILE.html", help="One page with each verdict, chart, log and output.")
def test(junit: Path | None, report: Path | None, invocation: str, **options: Any) -> None:
    """Judge a device: each scenario gets a fresh battery, and a fresh COMMAND.

    The bundled suites are charger and load. COMMAND finds the bus in CAN_INTERFACE, CAN_CHANNEL and CAN_CONFIG, as
    python-can does, or in {channel}, {host} and {port} among its arguments. With none, the device is hardware, or
    already running.
    """
    from bmsnode.testrunner.report_files import remove_old_reports, write_reports

    remove_old_reports(junit, report)
    needs_unix()
    import_aiohttp()
    try:
        from bmsnode.testrunner.html_report import page
        from bmsnode.testrunner.junit import junit_of_results
        from bmsnode.testrunner.result import all_passed, tally

        session = _session(options, junit, report)
        for text in session.warnings:
            log_line(f"warning: {text}")
        try:
            session.run(lambda result: show(str(result)), log_line)
            show(tally(session.results))
        finally:
            results = session.results
            write_reports({junit: lambda: junit_of_results(results), report: lambda: page(results, invocation)})
        well = all_passed(session.results)
    except KeyboardInterrupt:  # other commands end with 0, but here that would be a verdict
        well = False
    click.get_current_context().exit(0 if well else 1)


def _session(options: dict[str, Any], *outputs: Path | None) -> "TestRunner":
    from bmsnode.scenario.setup import RunSetup
    from bmsnode.testrunner.collect import collect
    from bmsnode.testrunner.report_files import prepare_reports
    from bmsnode.testrunner.runner import TestRunner

    bus, flags = chosen_bus(options, "0")
    flags |= configured(options)
    scenarios = collect(options["targets"], options["only"], options["skip"])
    setups = {
        name: RunSetup(options["config"], scenario, flags) if scenario else None for name, scenario in scenarios.items()
    }
    for setup in filter(None, setups.values()):
        setup.check_outputs(*outputs)
    prepare_reports(*outputs)
    return TestRunner(setups, options["command"], bus, options["speed"])
