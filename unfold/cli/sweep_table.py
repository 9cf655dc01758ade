"""The table that ends a sweep: its runs, best first."""

import csv
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from unfold.settings import CONFIG_FILE, MODEL_FILE
from unfold.storage import write_bytes
from unfold.training.folder import stored_config

TABLE_FILE = "runs.csv"


def _flat(settings: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if not isinstance(settings, dict):
        yield key, str(settings)
        return
    for name, value in settings.items():
        yield from _flat(value, f"{key}.{name}".lstrip("."))


def _results(run: Path) -> dict[str, Any]:
    from unfold.networks.saving import description_of

    provenance = description_of(run)["provenance"]
    report = json.loads((run / "report.json").read_text(encoding="utf-8")) if (run / "report.json").exists() else {}
    network: dict[str, Any] = next(iter(report.get("networks", {}).values()), {})
    return {
        "validation dB": provenance["validation_nmse_db"],
        "test dB": network.get("nmse_db"),
        "dB over FISTA": network.get("best_fista", {}).get("gain_db"),
        "FISTA's iterations": report.get("equivalent_iterations", {}).get("fista"),
        "seconds": provenance["training_seconds"],
    }


def write_table(folder: Path) -> None:
    """Print it, and write it into the sweep's folder. The validation error sets the order, so the test stays a test."""
    from unfold.evaluation.tables import as_text

    runs = sorted(path.parent for path in folder.rglob(MODEL_FILE) if path.with_name(CONFIG_FILE).exists())
    if not runs:
        return
    results = {run: _results(run) for run in runs}
    settings = {run: dict(_flat(stored_config(run))) for run in runs}
    keys = dict.fromkeys(key for each in settings.values() for key in each)
    swept = [key for key in keys if len({each[key] for each in settings.values() if key in each}) > 1]
    if "model.name" in swept:  # each network brings defaults of its own
        names = {each["model.name"] for each in settings.values()}
        pairs = {key: {(each["model.name"], each.get(key)) for each in settings.values()} for key in swept}
        swept = [key for key in swept if key == "model.name" or len(pairs[key]) > len(names)]
    measures = [name for name in results[runs[0]] if any(each[name] is not None for each in results.values())]
    table = [["run", *swept, *measures]]
    for run in sorted(runs, key=lambda run: results[run]["validation dB"]):
        values = [results[run][name] for name in measures]
        cells = [
            "" if value is None else f"{value:.2f}" if isinstance(value, float) else str(value) for value in values
        ]
        table.append([str(run), *(settings[run].get(key, "") for key in swept), *cells])
    text = io.StringIO()
    csv.writer(text).writerows(table)
    write_bytes(folder / TABLE_FILE, text.getvalue().encode())
    print(f"\nThe sweep's runs, best first, also in {folder / TABLE_FILE}\n{as_text(table)}")
