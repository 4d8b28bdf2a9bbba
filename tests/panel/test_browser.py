"""The panel in a real notebook."""

import pytest
from panel import notebook_server
from panel.driving import MODEL, WHERE

CELLS = [
    "import xcorrfit as xf\n"
    "data = xf.simulate.correlator(rng=1).rename('<script>a_$1 b_$2')\n"
    f"panel = data.mc.explore({MODEL!r}, where={WHERE!r})\n"
    "panel",
    "print(int(panel.result.n_points), 'points:', panel.code)",
]


@pytest.mark.browser
def test_changing_the_range_gives_the_new_result(data, tmp_path):
    from playwright.sync_api import expect

    narrow = "14 <= t <= 20"
    before, after = (str(data.mc.fit(MODEL, where=w).mc.params.E.data) for w in (WHERE, narrow))
    assert before != after
    notebook = tmp_path / "notebooks" / "panel.ipynb"
    notebook_server.write_notebook(notebook, CELLS)
    with (
        notebook_server.serving(notebook, tmp_path) as address,
        notebook_server.browsing(address) as page,
    ):
        panel = notebook_server.run_cell(page, 0).locator(".xcorrfit-panel")
        table, entry = panel.locator(".widget-gridbox"), panel.get_by_label("Range", exact=True)
        expect(table).to_contain_text(before)
        expect(panel.locator("img")).to_be_visible()

        entry.fill("t <= <script>")
        entry.press("Enter")
        expect(panel.locator(".xcorrfit-error")).to_contain_text("t <= <script>")
        expect(table).not_to_contain_text(before)
        expect(panel.locator("img")).to_be_hidden()

        entry.fill(narrow)
        entry.press("Enter")
        expect(table).to_contain_text(after)
        expect(panel.locator(".xcorrfit-quality-area")).to_contain_text("7 points, 5 dof")
        expect(panel.locator("img")).to_be_visible()
        expect(panel.locator(".xcorrfit-error")).to_have_count(0)
        expect(panel.locator(".xcorrfit-title-area")).to_contain_text("<script>a_$1 b_$2")

        printed = notebook_server.run_cell(page, 1)
        expect(printed).to_contain_text(f"7 points: fit = data.mc.fit({MODEL!r}, where={narrow!r}")
