"""Saving the results, the size of the report, and the pictures of it and of the plugin."""

from __future__ import annotations

import importlib.util
import shutil
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import hsparafac

from .browser import chromium, opened
from .common import DOCS, Run, at_most, bare_read, in_child, publish_each, table, timed
from .decays import Instrument
from .lifetimes import spectral_cube
from .measured import FIELD_38, FIVE_DYES
from .screen import run_until, shown_viewer


def _saving_times(data: Path, options: dict, folder: Path, rounds: int) -> Iterator[list[float]]:
    """For `in_child`: the seconds of analysing, of saving and of a bare read, and the ranks."""
    for _ in range(rounds + 1):
        seconds, result = timed(partial(hsparafac.analyse, data, **options))
        saving = timed(partial(result.save, folder, overwrite=True))[0]
        read = timed(bare_read(data))[0] if data.is_dir() else np.nan
        yield [seconds, saving, read, len(result.scan.plausible)]


def saving(run: Run) -> str:
    cases = {
        "The reference cube": (run.simulated(), {}),
        "Spectral lifetimes, 2,000 photons a pixel": (
            spectral_cube(run, 2000),
            {"irf": Instrument().response(1e5, 5)},
        ),
    }
    if FIELD_38.exists():
        cases["Five dyes with controls, measured"] = (
            FIELD_38,
            {"references": FIVE_DYES / "controls"},
        )
        cases["The same without controls"] = FIELD_38, {}
    rows = []
    for name, (data, options) in cases.items():
        times = np.array(
            in_child(_saving_times, data, options, run.work / "results", min(run.rounds, 3))
        )
        (analysing, again, read, ranks), first = times[1:].min(axis=0), times[0, 1]
        reads = "" if np.isnan(read) else f"**{again / read:.1f}** ({first / read:.1f})"
        rows.append((name, f"{ranks:.0f}", f"{analysing:.2f}", f"{again:.2f} ({first:.2f})", reads))
        if len(rows) == 1 and not run.quick:
            at_most("The first saving of the reference cube in bare reads", first / read, 3)
    header = "Data", "Ranks in the report", "`analyse`, s", "`save`, s", "`save`, bare reads"
    return table(header, rows)


def report_size(run: Run) -> str:
    side, rng, sizes = 64 if run.quick else 2048, np.random.default_rng(0), {}
    for rank in (1, 4, 12):
        like, page = hsparafac.simulate((10, side, side, 32)).cube, run.work / "report.html"
        factors = [rng.random((length, rank)) for length in (10, side**2, 32)]
        model = hsparafac.Model.from_tensorly((None, factors), like)
        seconds = timed(partial(hsparafac.report, model, page, overwrite=True))[0]
        sizes[rank] = page.stat().st_size / 1e6, seconds
    at_most("The size of the report in MB", max(size for size, _ in sizes.values()), 10)
    rows = [(rank, f"{size:.1f}", f"{seconds:.1f}") for rank, (size, seconds) in sizes.items()]
    return table((f"Components in {side} × {side} pixels of noise", "MB", "Seconds"), rows)


def pictures(run: Run) -> None:
    """The README's pictures, of a simulated cube."""
    folder, path = run.work if run.quick else DOCS / "images", run.work / "simulated cells.zarr"
    if not path.exists():
        options = {"photons": 60, "drift": 3, "detector": "counting", "seed": 4}
        hsparafac.simulate((12, 120, 130, 96), **options).save(path)
    if shutil.which("chromium"):
        hsparafac.report(hsparafac.analyse(path), page := run.work / "report.html", overwrite=True)
        with chromium() as browser, opened(browser, page, width=1150) as tab:
            tab.locator(".frame").click(position={"x": 300, "y": 270})
            tab.evaluate("scrollTo(0, 0)")
            height = tab.locator(".component").nth(1).bounding_box()["y"]
            box = {"x": 0, "y": 0, "width": 1150, "height": height}
            tab.screenshot(path=folder / "report.png", clip=box, full_page=True)
    if shutil.which("Xvfb") and importlib.util.find_spec("napari"):
        with shown_viewer() as viewer:
            viewer.window.resize(1300, 760)
            viewer.open(path, plugin="hsparafac")
            widget = viewer.window.add_plugin_dock_widget("hsparafac")[1]
            widget.run.click()
            run_until(widget.run.isEnabled)
            viewer.reset_view()
            drawn = time.monotonic() + 1
            run_until(lambda: time.monotonic() > drawn)
            viewer.window.screenshot(str(folder / "napari.png"), flash=False, canvas_only=False)


def main(run: Run) -> None:
    publish_each(run, "report", {"saving": saving, "report_size": report_size})
    if not run.only:
        pictures(run)
