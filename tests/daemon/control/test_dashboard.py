import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import next_frame


@pytest.fixture
def page():
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not chromium:
        pytest.skip("install Chromium to test the dashboard")
    expect.set_options(timeout=20_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"]).new_page()
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert errors == []


def test_an_over_voltage_from_the_keyboard_shows_on_the_page_and_the_bus(run, page):
    daemon = run("--web", 0, "--web-token", "a b")
    bus, urls = daemon.bus(), []
    page.on("request", lambda request: urls.append(request.url))
    page.goto(f"{daemon.url}/?token=a%20b")
    expect(page.locator("#state")).to_have_text("IDLE")
    page.get_by_role("button", name="Over-voltage").press("Enter")
    expect(page.locator("#state")).to_have_text("FAULT_OV")
    expect(page.locator("#charge-fet")).to_have_text("OFF")
    expect(page.locator("#cells .bad.bleeding")).to_have_count(1)
    expect(page.locator("#frames")).to_contain_text("FaultCode=cell_over_voltage")
    assert next_frame(bus, 0x101).data[:3] == b"\1\0\1"
    page.get_by_role("button", name="Remove cell.1.voltage_v").press("Enter")
    expect(page.locator("#events")).to_contain_text("cleared cell_over_voltage")
    page.get_by_label("Any input").fill("curent_a=1")
    page.keyboard.press("Enter")
    expect(page.locator("#refused")).to_contain_text("did you mean 'current_a'")
    daemon.stop()
    expect(page.locator("#gone")).to_be_visible()
    assert all(url.startswith(daemon.url) for url in urls)


def test_names_stay_text_and_240_cells_fit_a_phone(run, page, write):
    nodes = "[name: '<img src=x>', {name: big & small, pack: {cells: 240}, tabos: {switch: 1}}]"
    daemon = run("--web", 0, "--config", write("c.yaml", f"protocol: tabos\nnodes: {nodes}"))
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(daemon.url)
    expect(page.locator("#about")).to_contain_text("<img src=x>")
    page.get_by_label("Battery").select_option("big & small")
    expect(page.locator("#cells li")).to_have_count(240)
    assert page.locator("img").count() == 0
    assert page.locator("html").evaluate("root => root.scrollWidth") <= 360
