"""Tests another system by playing its counterparts, and judges what it puts on the wire."""

from collections.abc import Sequence
from typing import Any

from tsm.conformance import _device_rules, _storage, _tdd_rules, _tms_rules
from tsm.conformance._bench import Bench, ConformanceError
from tsm.conformance._device import check_device
from tsm.conformance._report import Finding, Outcome, Report, Run
from tsm.conformance._rules import Rule, Scenario
from tsm.conformance._storage import check_storage
from tsm.conformance._tdd import check_tdd
from tsm.conformance._tms import check_tms

__all__ = [
    "Bench",
    "ConformanceError",
    "Finding",
    "Outcome",
    "Report",
    "Run",
    "all_rules",
    "check_device",
    "check_storage",
    "check_tdd",
    "check_tms",
]


def all_rules() -> dict[str, list[Rule[Any]]]:
    """Every rule, by the check that applies it."""
    checks: dict[str, Sequence[Scenario[Any]]] = {
        "tdd": _tdd_rules.SCENARIOS,
        "tms": _tms_rules.SCENARIOS,
        "storage": _storage.SCENARIOS,
        "device": _device_rules.SCENARIOS,
    }
    return {
        check: list(dict.fromkeys(rule for scenario in scenarios for rule in scenario.rules))
        for check, scenarios in checks.items()
    }
