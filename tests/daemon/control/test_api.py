import io
import itertools
import json
import re
import socket
import stat
from http.client import HTTPConnection

from rich.console import Console

from bmsnode.cli.view import node_lines
from bmsnode.daemon.control.servers import MAX_CLIENTS
from tests.support import eventually, message, next_frame


def test_the_commands_find_the_only_node(run, cli):
    run().process.kill()  # leaves its socket behind
    daemon = run()
    assert stat.S_IMODE(daemon.control.stat().st_mode) == 0o660
    assert cli("set", "cell.7.voltage_v=3.75", "current_a=-5").exit_code == 0
    assert cli("command", "discharge-disable").exit_code == 0
    next_frame(daemon.bus(), 0x100, lambda data: data[0] == 5 and data[5] == 0)
    assert all(part in cli("status").stdout for part in ("FAULT_OV", "cell_over_voltage", "current_a=-5"))
    refused = cli("set", "current_a=1", "cell.99.leak_a=1")
    assert refused.exit_code == 2 and "no cell 99" in refused.stderr
    assert json.loads(cli("status", "--json").stdout)["inputs"] == {"cell.7.voltage_v": 3.75, "current_a": -5}


def test_several_nodes_are_listed_and_chosen_by_name(run, cli, write):
    run("--config", write("c.yaml", "nodes: [name: '[red]a', {name: b, id_offset: 8, pack: {cells: 8}}]"))
    assert "[red]a" in cli("status").stdout
    ambiguous = cli("set", "current_a=1")
    assert ambiguous.exit_code == 2 and "--node '[red]a'" in ambiguous.stderr and "--node b" in ambiguous.stderr
    for arguments, code in ((["current_a=1", "*"], 0), (["ambient_c=30", "b"], 0), (["cell.9.leak_a=1", "*"], 2)):
        assert cli("set", arguments[0], "--node", arguments[1]).exit_code == code
    inputs = [node["inputs"] for node in json.loads(cli("status", "--json").stdout)]
    assert inputs == [{"current_a": 1}, {"current_a": 1, "ambient_c": 30}]


def test_the_watched_status_fits_any_terminal_and_keeps_the_faulty_cell(run, write):
    daemon = run(
        "--config", write("c.yaml", "{protocol: tabos, pack: {cells: 512}}"), "--set", "cell.444.voltage_v=3.9"
    )
    node = eventually(lambda: (node := daemon.call("node"))["readings"]["faulted"] and node)
    for width, height in itertools.product((20, 40, 80, 200), (1, 5, 8, 12, 24, 60)):
        console = Console(width=width, height=height, record=True, file=io.StringIO())
        console.print(*node_lines(node, width, height), sep="\n")
        lines = console.export_text().splitlines()
        assert len(lines) <= height and "FAULT_OV" in lines[0]
        if height > 1:
            assert re.search(r"(?<!at )3\.[89]\d\d", "".join(lines)) and " s  " in lines[-1]


def test_a_transports_payload_is_shown_whole_and_stays_json_when_impossible(run):
    daemon = run("--protocol", "dronecan", "--set", "message.*.fault=impossible")

    def info():
        return next((frame for frame in daemon.call("node")["frames"] if frame["name"] == "BatteryInfo"), None)

    frame = eventually(lambda: (frame := info()) and frame["signals"]["Voltage"] == "nan" and frame)
    assert frame["signals"]["Name"] == "'BMSNODE'" and 0 <= frame["age_s"] <= 0.5


def request(daemon, route="/api/status", body=None, **headers):
    connection = HTTPConnection(daemon.url.removeprefix("http://"), timeout=20)
    try:
        connection.request("GET" if body is None else "POST", route, body, headers)
        return connection.getresponse().status
    finally:
        connection.close()


def test_the_web_refuses_other_origins_and_bad_requests(run):
    daemon = run("--web", 0)
    assert request(daemon, Origin=daemon.url) == request(daemon, "/", Host="localhost:1") == 200
    assert request(daemon, Host="example.test") == request(daemon, Host="[") == 403
    for origin in ("http://example.test", "null", "http://127.0.0.1:1"):
        assert request(daemon, "/api/set", '{"current_a": 1}', Origin=origin) == 403
    for body in ('{"current_a": NaN}', "[1]", "{", "[" * 50_000, b"\xff"):
        assert request(daemon, "/api/set", body) == 400
    assert request(daemon, "/api/command", '{"name": ["reset"]}') == request(daemon, "/api/node?node=x") == 400
    assert (request(daemon, "/api/set", " " * 70_000), request(daemon, "/nothing")) == (413, 404)
    assert daemon.call("node")["inputs"] == {}


def test_a_token_guards_every_route(run):
    daemon = run("--web", 0, "--web-token", "s3cret")
    assert request(daemon, "/") == request(daemon) == request(daemon, Authorization="Bearer é") == 401
    assert request(daemon, "/?token=s3cret") == request(daemon, Authorization="Bearer s3cret", Host="bench") == 200
    assert "s3cret" not in daemon.log


def test_idle_malformed_and_stalled_clients_lock_nobody_out(run):
    daemon = run("--web", 0)
    address = ("127.0.0.1", int(daemon.url.rpartition(":")[2]))
    clients = [socket.create_connection(address) for _ in range(MAX_CLIENTS + 20)]
    clients[-1].sendall(b"\xff\0invalid\r\n\r\n")
    clients[-2].sendall(b"GET /api/node HTTP/1.1\r\nHost: localhost\r\n\r\n" * 500)
    clients[-3].sendall(b"POST /api/set HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{")
    assert request(daemon) == 200
    for client in clients:
        client.close()
    assert eventually(lambda: request(daemon) == 200)


def test_a_charger_can_drive_d1_and_read_line_k(run, cli):
    daemon = run("--protocol", "chademo", "--set", "plug.d1=false")
    assert daemon.call("node")["plug"] == {"d1": False, "d2": False, "k": False}
    assert cli("set", "plug.d1=true").exit_code == 0
    bus = daemon.bus()

    def offer_and_read_k():
        bus.send(message("108#01F4010FB3010000"))
        bus.send(message("109#020000000120FFFF"))
        return daemon.call("status")["nodes"][0]["plug"]["k"]

    eventually(offer_and_read_k)
    eventually(lambda: offer_and_read_k() and "d1 on   d2 off   k on" in cli("status").stdout)
