"""The tables that `top`'s screens are made of."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo

from rich.text import Text
from textual.app import ComposeResult
from textual.containers import Vertical
from textual.widgets import DataTable, Static

from emcm.kernel.notation import format_endpoint
from emcm.views.meter_lines import MeterLine
from emcm.views.top import cells
from emcm.views.top.cells import Row, plain

RELOAD_EVERY_S = 1
MOST_ROWS = 200


class Panel(DataTable[Text]):
    """A table whose cursor stays on its row as the rows change."""

    def __init__(self, id_: str, *columns: str) -> None:
        super().__init__(id=id_, cursor_type="row", cursor_foreground_priority="renderable")
        self._titles = columns
        self._shown: Mapping[str, Row] | None = None

    @property
    def cursor_key(self) -> str | None:
        """The key of the row that the cursor is on."""
        keys = list(self._shown or ())
        return keys[self.cursor_row] if self.cursor_row < len(keys) else None

    def show(self, title: str, rows: Mapping[str, Row]) -> None:
        """Replace the rows. Their keys tell which of the new ones is the cursor's."""
        self.border_title = plain(title)
        if self._shown is not None and list(rows.items()) == list(self._shown.items()):
            return
        cursor_row = self.cursor_row
        cursor_key = self.cursor_key
        # A cursor on the first row stays there, with the newest.
        if cursor_row > 0 and cursor_key is not None and cursor_key in rows:
            cursor_row = list(rows).index(cursor_key)
        scroll_x = self.scroll_x
        self._shown = rows
        self.clear(columns=True).add_columns(*self._titles)
        for key, row in rows.items():
            self.add_row(*row, key=key, height=1 + row[-1].plain.count("\n"))
        self.move_cursor(row=cursor_row)
        self.scroll_x = scroll_x


class MeterList(Vertical):
    """A table of meters, and below it all that is known of the one under the cursor."""

    def __init__(self, zone: tzinfo) -> None:
        super().__init__()
        self._zone = zone
        self._lines: Sequence[MeterLine] = ()
        self._detail = Static(id="detail")
        self.panel = Panel("meters", "Endpoint", "Serial number", "Group", "Verdict", "Reason")

    def compose(self) -> ComposeResult:
        yield self.panel
        yield self._detail

    def show(self, title: str, lines: Sequence[MeterLine]) -> None:
        """List the first of these meters. The title says if some are left out."""
        self._lines = lines[:MOST_ROWS]
        if len(lines) > MOST_ROWS:
            title += f"; the first {MOST_ROWS} are listed"
        self.panel.show(title, {str(line.address): cells.meter_row(line) for line in self._lines})
        self._show_detail()

    def ids_from_cursor(self) -> list[str]:
        """Return the ids of the listed endpoints, going round from the cursor's."""
        ids = [format_endpoint(line.address) for line in self._lines]
        return ids[self.panel.cursor_row :] + ids[: self.panel.cursor_row]

    def on_data_table_row_highlighted(self) -> None:
        self._show_detail()

    def _show_detail(self) -> None:
        row = self.panel.cursor_row
        self._detail.update(
            cells.meter_detail(self._lines[row], self._zone) if row < len(self._lines) else ""
        )
