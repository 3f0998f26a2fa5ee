"""The viewer and the report in Chromium. A browser calls home, so it too runs where there is only loopback."""

import re
import shutil
from contextlib import contextmanager

from commands import BIN, free_port, run, start, wait_for
from loopback import need, on_loopback

IN_VIEW = """text => [...document.querySelectorAll("div, i")].some(each => {
    const box = each.getBoundingClientRect();
    return !each.children.length && each.textContent.includes(text) && box.height && box.bottom <= innerHeight;
})"""
"""The panel's text is replaced ten times a second, which is too often for Playwright's own check."""


@contextmanager
def opened(address, width, height):
    from playwright.sync_api import sync_playwright

    need(shutil.which("chromium"), "chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"]
        )
        page, errors = browser.new_page(viewport={"width": width, "height": height}), []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(address)
        yield page
        assert not errors


@on_loopback
def test_the_viewer_answers_its_controls(tmp_path):
    from playwright.sync_api import expect

    port, log = free_port(), tmp_path / "log"
    process = start(BIN / "safemind", "play", "a1", "--port", port, log=log)
    try:
        wait_for(lambda: "Ctrl-C" in log.read_text(), process)
        with opened(f"http://127.0.0.1:{port}", 960, 650) as page:

            def sees(text):
                page.wait_for_function(IN_VIEW, arg=text, polling=100)

            def click(name):
                page.get_by_role("button", name=name).dispatch_event("click")

            sees("The policy walks by itself")
            # Viser does not tie a text box to its label.
            say = page.locator("//label[.='Say']/following::input[1]")
            say.fill("juggle")
            click("Tell it")
            sees("Not understood, so nothing changed")
            say.fill("stop")
            say.press("Enter")
            sees("Stopped by an instruction")
            sees("Rules: Stop, until told to go on.")

            page.get_by_role("tab", name="Limits").click(force=True)
            speed = page.locator("//label[.='Joint speed [rad/s]']/following::input[not(@type='hidden')][1]")
            for typed in ("1", "0", "999"):
                speed.fill(typed)
                sees("Give a value from")
            speed.fill("")
            speed.fill("12")
            sees("12 is ")
            click("Reset the limits")
            expect(page.get_by_text(re.compile(r"^12 is"))).to_have_count(0, timeout=120_000)

            page.get_by_label("Shield").dispatch_event("click")
            sees("No shield")
            say.press("Enter")
            sees("This needs the shield")
            page.get_by_role("tab", name="Upset it").click(force=True)
            click("Break the policy")
            sees("The robot fell, so it has started again")
    finally:
        process.kill()
    assert "Traceback" not in log.read_text()


@on_loopback
def test_a_short_evaluations_report_fits_a_phone(tmp_path):
    options = "--terrains T1,T2 --episodes 3 --set duration=1 --workers 1 --output results"
    run(BIN / "safemind", "evaluate", "a1", *options.split(), cwd=tmp_path)
    with opened((tmp_path / "results" / "report.html").as_uri(), 390, 800) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        shrinking = page.locator(".overview img").evaluate_all("all => all.map(img => img.width / img.naturalWidth)")
        assert len(shrinking) == 3 and min(shrinking) > 0.9
        assert not re.search(r"-0\.0+\b", page.locator("body").text_content())
