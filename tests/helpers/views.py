"""Reading the HTML report, and driving `top` under textual's pilot."""

from lxml import html
from textual.widgets import DataTable, Static

from emcm.cli.shared import parse_scope
from emcm.controller.alarms import load_codes
from emcm.kernel import event_loop
from emcm.views.top.app import TopApp
from emcm.views.top.source import TopSource
from tests.helpers.operating import caller


def rows(page, section):
    return [[cell.text_content() for cell in row] for row in page.xpath(f"//*[@id='{section}']//tbody/tr")]


def report(past, path, *args):
    caller(past)("report", "-o", path, *args)
    return html.fromstring(path.read_bytes())


def drive(state, steps, size=(100, 30), to="all"):
    """Run `top`, and `steps` on it. `see` waits until some widgets show a text, and returns all theirs."""

    async def run():
        async with app.run_test(size=size) as pilot:

            async def see(selector, text):
                for _ in range(600):
                    if text in (shown := text_of(app.screen.query(selector))):
                        return shown
                    await pilot.pause(0.05)
                raise AssertionError(f"{text!r} is not in {shown!r}")

            await steps(pilot, see)
            await pilot.press("q")
        assert app.return_code == 0

    app = TopApp(TopSource(state, parse_scope(state, to, None, None), load_codes()))
    event_loop.run(run())


def text_of(widgets):
    parts = []
    for widget in widgets:
        parts.append(str(widget.border_title))
        if isinstance(widget, DataTable):
            parts += [" ".join(map(str, widget.get_row_at(at))) for at in range(widget.row_count)]
        elif isinstance(widget, Static) and widget.id == "table":
            parts += [strip.text for strip in widget.render_lines(widget.size.region)]
        elif isinstance(widget, Static):
            parts.append(str(widget.render()))
    return "\n".join(parts)
