"""A simulated sortie passes, and its audit fails when a fault is put back into Swath."""

import json
from dataclasses import replace

import pytest

from swath.bench.faults import fake_clocks
from swath.bench.faults.audit import BreachError
from swath.bench.sortie import campaign
from swath.bench.sortie.audit import Tally, audit
from swath.bench.sortie.flying import Flying
from swath.bench.sortie.plan import PROCESSES, SECONDS, Fault, Plan

# Each is the sortie's fault, the code that every process then runs first, and what the audit says.
PUT_BACK = {
    "arrivals taken as the lines' times": (
        "camera stall",
        "import swath.runtime.geometry.line_times as m; m._taken = lambda arrivals, *_: arrivals",
        "times as far out as it may be",
    ),
    "excursions believed": (
        "excursion",
        "import swath.runtime.position.poses as m; m.find_excursions = lambda *_, **__: []",
        "times as far out as it may be",
    ),
    "missing finds not counted": (
        "downlink cut",
        "import swath.runtime.downlink.tally as m; "
        "m.Reception.finds_missing = property(lambda _: 0, lambda *_: None)",
        "says that it lacks 0",
    ),
    "a death not told": (
        "kill",
        "import swath.runtime.flight.side_processes as m; m.report_to = lambda *_: None",
        "the death of its navigator is not a fault",
    ),
    "unrecorded lines not logged": (
        "full disk",
        "import swath.runtime.pipeline.logbook.event_log as m; "
        "m.EventLog.add_span = lambda *_: None",
        "is neither recorded nor in the log",
    ),
}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return campaign.export_model(tmp_path_factory.mktemp("sortie"))


def test_the_seed_fixes_the_plan_and_the_seeds_cover_every_fault():
    plans = [Plan(seed) for seed in range(40)]
    assert Plan(7).faults == plans[7].faults != plans[8].faults
    assert {fault.kind for plan in plans for fault in plan.faults} == set(SECONDS)
    assert {plan.victim for plan in plans} == set(PROCESSES)
    assert sum(plan.midnight < plan.truth.seconds for plan in plans) > 20


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["model", "--sorties", 1], "MODEL: is not for --sorties"),
        (["--sorties", 1, "--minutes", 2], "--minutes: is not for --sorties"),
        (["--speed", 2], "--speed: is only for --sorties"),
        (["--sorties", 1, "--speed", 99], "--speed: is 99"),
        (["--sorties", 1, "--folder", "absent"], "is not a folder"),
    ],
)
def test_what_does_not_apply_is_refused(cli, words, cause):
    status, _, error = cli("faults", *words)
    assert status == 1 and cause in error


@pytest.mark.parametrize(("placed", "breach"), [(95, None), (94, None), (95, "it broke")])
def test_the_verdict_needs_no_breach_and_most_targets(cli, tmp_path, monkeypatch, placed, breach):
    def audited(plan, flown, folder, tally):
        tally.targets_seen, tally.targets_placed = 100, placed
        if breach:
            raise BreachError(breach)

    monkeypatch.setattr(campaign, "export_model", lambda folder: folder)
    monkeypatch.setattr(Flying, "fly", lambda self: self._stack.close())
    monkeypatch.setattr(campaign, "audit", audited)
    status, out, _ = cli("faults", "--sorties", 2, "--seed", 4, "--folder", tmp_path, "--json")
    few = ["only 94 of 100 targets were placed"] * (placed < 95)
    breaches = [f"seed {seed}: {breach}" for seed in (4, 5) if breach] + few
    assert (status, json.loads(out)["breaches"]) == (bool(breaches), breaches)
    assert bool(list(tmp_path.glob("*/seed-4"))) == bool(breach) == bool(list(tmp_path.iterdir()))


@pytest.mark.slow
@pytest.mark.parametrize("name", PUT_BACK)
def test_the_audit_fails_when_a_fault_is_put_back(model, tmp_path, monkeypatch, name):
    kind, code, breach = PUT_BACK[name]
    plan = Plan(5)
    plan.victim, plan.kbps = "navigator", 12
    start = plan.truth.phases[4 if kind != "downlink cut" else -3].start + 2
    fault = Fault(kind, start, start + 4, 0.5)
    plan.faults = [replace(fault, end=plan.truth.seconds - 3) if kind == "downlink cut" else fault]
    changed = tmp_path / "changed.py"
    with open(fake_clocks.__file__) as original:
        changed.write_text(f"{original.read()}\n{code}")
    monkeypatch.setattr(fake_clocks, "__file__", str(changed))
    flown = Flying(plan, model, tmp_path, campaign.SPEED).fly()
    with pytest.raises(BreachError, match=breach):
        audit(plan, flown, tmp_path, Tally())
