"""The races read ratios fairly, and their truths are true. Nothing here is timed."""

import numpy as np
import pytest
from vlasov_reference import field_energy

from benchmarks import courses, gkeyll, race, truths, warpx
from benchmarks.harness import Failed, Timing
from benchmarks.standings import Run, fastest_run, interpolated, verdict

SWEEP = [
    Run("low", "10", 1e-1, 1.0, 2.0),
    Run("low", "100", 1e-3, 100.0, 200.0),
    Run("low", "1000", None),
    Run("high", "5", 2e-2, 3.0, 4.0),
    Run("other", "5", 1e-4, 500.0, 600.0),
]


def test_femom_is_charged_for_a_run_that_reached_the_error():
    assert [fastest_run(SWEEP, error).loop for error in (1, 5e-2, 1e-2, 1e-4)] == [1, 3, 100, 500]


def test_a_peer_is_interpolated_within_one_series_and_never_beyond_it():
    reading = interpolated(SWEEP, 1e-2)
    assert (reading.loop, reading.process, reading.resolution) == (pytest.approx(10), pytest.approx(20), "10 to 100")
    assert [interpolated(SWEEP, error).loop for error in (1, 5e-4)] == [1, 500]


def test_a_missed_accuracy_gives_no_ratio():
    runs = [*SWEEP, Run("other", "50", float("nan"), 1e-3, 1e-3)]
    assert fastest_run(runs, 1e-5) is None and interpolated(runs, 1e-5) is None
    peer = {"series": "MC", "resolution": "8", "loop": 1.0, "process": 2.0}
    own = peer | {"loop": 4.0, "process": 0.1, "with_picture": 0.5}
    readings = [{"error": 0.1, "femom": a, "peer": b} for a, b in ((own, peer), (None, peer), (own, None))]
    rows = race.rows({"title": "", "peer": "", "measures": {"L1": {"readings": readings}}})
    assert rows[0][4:] == ["4.0 times slower", "20 times faster", "4.0 times faster"]
    assert rows[1][4:] == rows[2][4:] == [verdict(None, None)] * 3 == ["no ratio"] * 3


def test_a_missing_loop_time_is_an_error():
    with pytest.raises(ValueError, match="no time"):
        Run("low", "10", 0.1, None, 2.0)
    with pytest.raises(RuntimeError, match="did not print"):
        warpx.loop_seconds("Total Time : 3.0")
    assert warpx.loop_seconds("WarpX::Evolve()  1  0.25  0.25\nWarpX::Evolve()  1  2.5  2.5") == 2.5


def test_a_failed_run_is_kept_and_is_no_reference_for_the_one_before():
    def fail():
        raise Failed("it broke down")

    def gives(flux):
        return lambda: (np.full(50, flux), Timing(1.0, 2.0, 1.0))

    ladder = {"1": gives(3.0), "2": gives(2.0), "4": fail, "8": gives(2.0)}
    for runs in race.sweep(courses.gem(None), "peer", {"MC": ladder}).values():
        assert [run.error for run in runs] == [0.5, None, None, None]


def test_a_race_without_its_peer_is_skipped(tmp_path, capsys):
    race.report(["kink", "riemann"], {}, tmp_path)
    assert capsys.readouterr().out.count("skipped") == 2 and not list(tmp_path.iterdir())


def test_the_riemann_referee_converges_to_the_exact_shock_tube(tmp_path):
    """Two species that differ only in their charge move as one neutral gas."""

    def initial(x, y):
        gas = gkeyll.moments(1, 1e-3 * np.where(x < 0.5, 3, 1), [0, 0, 0], 0.04)
        return [*gas, *gas, 0, 0, 0, 0, 0, 0]

    problem, x = gkeyll.Problem([1], [], [-1, 1], [1, 1], initial, 0.5), (np.arange(400) + 0.5) / 400
    exact = truths.shock_tube((x - 0.5) / (0.2 * problem.end), 3, 1)
    assert exact.mean() == pytest.approx(2, abs=2e-3)
    assert abs(1e3 * truths.riemann(problem, len(x), tmp_path) - exact).mean() < 6e-3


def test_the_linear_wave_has_the_frequency_of_bohm_and_gross():
    problem = gkeyll.Problem([], [], [-2], [3], None, 1.7)
    direction, frequency = np.array([0.6, 0.8, 0]), np.sqrt(4 / 3 + 3 * 0.5**2 * 0.1 / 3)
    found = truths.linear_wave(problem, 0.5 * direction, 0.1, np.zeros(3), direction)
    assert found == pytest.approx(2 * np.sin(1.7 * frequency) / frequency * direction)


def test_the_thermal_wave_agrees_with_a_vlasov_solver_on_a_grid():
    """The speeds are so small that relativity does not count."""
    k, kick, spread, end = 200, 1.5e-3, 1e-3, 4.0

    def distribution(x, v):
        return np.exp(-(((v - kick * np.sin(k * x)) / spread) ** 2) / 2) / np.sqrt(2 * np.pi) / spread

    expected = field_energy(distribution, 2 * np.pi / k, 12 * spread, [0, end], (32, 128), 0.01)[-1]
    assert np.pi / k / 2 * (truths.thermal_wave(k, kick, spread, end) ** 2).sum() == pytest.approx(expected, rel=1e-3)
