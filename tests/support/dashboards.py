"""The chart's dashboards and alert rules."""

import json
import re
from pathlib import Path

import yaml

FILES = Path(__file__).parents[2] / "helm" / "symnorm" / "files"
ALERTS = FILES / "alerts.yaml"
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in sorted(FILES.glob("dashboards/*.json"))}
RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]


def queries(dashboard):
    """Each query of each panel, as (panel's title, legend, expression)."""
    return [
        (panel["title"], target["legendFormat"], target["expr"])
        for panel in dashboard["panels"]
        for target in panel.get("targets", [])
    ]


def fill(expression, variables):
    """The expression as Grafana would send it."""
    return re.sub(r"\$(\w+)", lambda name: variables[name[1]], expression)
