import builtins
import sys
import threading

import cmbframe as cf
from cmbframe._utils import progress
from cmbframe._utils.progress import progress_bars, watching_solve
from support import patch


def run_two_stages():
    with progress_bars(True) as report:
        for stage, done in [("probes", 0), ("probes", 2), ("draws", 1)]:
            report(stage, done, 2)


def test_a_terminal_gets_bars(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    run_two_stages()
    assert "2/2" in capsys.readouterr().err


def test_a_notebook_without_widgets_gets_a_line_for_each_stage(capsys, monkeypatch):
    shell = type("ZMQInteractiveShell", (), {})
    monkeypatch.setattr(builtins, "get_ipython", shell, raising=False)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    run_two_stages()
    assert capsys.readouterr().err == "probes ...\ndraws ...\n"


def test_a_log_is_told_how_far_a_long_solve_has_come(capsys, monkeypatch):
    """The clock is set by hand. The solve is a third of the way from 100 down to 0.1."""
    clock, said = [0.0], threading.Event()
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    monkeypatch.setattr(progress, "LINE_EVERY_S", 0.05)
    monkeypatch.setattr(progress, "print", lambda *a, **k: (print(*a, **k), said.set()), False)
    with progress_bars(True) as report:
        report("probes", 0, 2)
        with watching_solve() as watch:
            watch(0, 100.0, 0.1)
            watch(40, 10.0, 0.1)
            said.clear()
            clock[0] = 60.0
            assert said.wait(60)
    assert capsys.readouterr().err.splitlines()[1] == (
        "probes: 0 of 2 done; 60 s so far, about 5 min left (iteration 40: error 10, to reach 0.1)"
    )


def test_the_set_up_is_no_part_of_the_pace(monkeypatch):
    """It takes ten minutes; then a solve gets half way in ten seconds."""
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    tracker = progress.Tracker()
    tracker.advance("probes", 0, 2)
    clock[0] = 600.0
    tracker.iterate(0, 10.0, 0.1)
    tracker.iterate(1, 9.9, 0.1)
    assert "left" not in tracker.describe()
    clock[0] = 610.0
    tracker.iterate(9, 1.0, 0.1)
    assert "about 28 s left" in tracker.describe()


def test_the_great_gain_of_the_first_iterations_does_not_set_the_pace(monkeypatch):
    """Each takes a second. After the first they halve the error, so 16 of 20 are left."""
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    tracker = progress.Tracker()
    for iteration, error in enumerate([2.0**40, 2.0**19, 2.0**18, 2.0**17, 2.0**16]):
        clock[0] = float(iteration)
        tracker.iterate(iteration, error, 1.0)
    assert "about 16 s left" in tracker.describe()


def test_a_solve_that_waits_for_its_turn_to_report_counts_as_done(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    tracker = progress.Tracker()
    tracker.advance("probes", 0, 4)
    for done in (1, 2):
        tracker.iterate(0, 10.0, 0.1)
        clock[0] = 10.0 * done
        tracker.end_solve()
        assert f"about {40 - 10 * done} s left" in tracker.describe()
        tracker.advance("probes", done, 4)
        assert f"about {40 - 10 * done} s left" in tracker.describe()


def test_the_solver_reports_each_iteration(monkeypatch):
    errors = []
    monkeypatch.setattr(progress.Tracker, "iterate", lambda self, n, error, _: errors.append(error))
    result = cf.infer(patch(), "wiener", seed=1, progress=True)
    assert len(errors) == result["solver"]["iterations"].sum() > 2
