"""The application that `fleetctl top` runs, with the CSS of all its screens."""

from typing import ClassVar

from textual.app import App
from textual.binding import Binding, BindingType

from emcm.views.top.overview_screen import OverviewScreen
from emcm.views.top.source import TopSource


class TopApp(App[None]):
    """The application that `fleetctl top` runs. It starts on the overview."""

    TITLE = "fleetctl top"
    ENABLE_COMMAND_PALETTE = False
    BINDINGS: ClassVar[list[BindingType]] = [Binding("q,ctrl+c", "quit", "Quit")]
    CSS = """
    #headline { height: 1; padding: 0 1; }
    Panel, #radio, #about, VerticalScroll { border: round $panel-lighten-2; border-title-color: $text; }
    Panel { border-subtitle-color: $text-muted; }
    Panel, Panel > .datatable--header, Panel:focus > .datatable--header { background: $background; }
    Panel { height: 1fr; scrollbar-size: 1 1; scrollbar-color: $panel; }
    Panel:focus { border: round $primary; background-tint: $background 0%; }
    Panel > .datatable--header { color: $text-muted; }
    Panel > .datatable--cursor { background: $surface; text-style: none; }
    Panel:focus > .datatable--cursor { background: $primary 30%; text-style: none; }
    #campaigns { height: auto; min-height: 4; max-height: 35%; }
    Horizontal { height: 1fr; min-height: 6; max-height: 30%; }
    #alarms { width: 2fr; }
    #radio { width: 1fr; height: 100%; padding: 0 1; }
    #about { height: auto; padding: 0 1; }
    #notice { height: auto; max-height: 3; padding: 0 1; }
    #detail { height: auto; min-height: 3; max-height: 6; padding: 0 1; }
    VerticalScroll { height: 1fr; padding: 0 1; scrollbar-size: 1 1; scrollbar-color: $panel; }
    MeterList { height: 1fr; }
    OverviewScreen Input { display: none; }
    SteeringDialog { align: center middle; }
    #dialog { width: 70; max-width: 100%; height: auto; padding: 1 2; }
    #dialog { border: round $warning; background: $surface; }
    """

    def __init__(self, source: TopSource) -> None:
        super().__init__()
        self._source = source

    def get_default_screen(self) -> OverviewScreen:
        return OverviewScreen(self._source)
