"""Each check passes the model that made the data, and names what was spoiled."""

import dataclasses
import html.parser
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import slow

import mhe
from models import batch_reactor, cstr, dimer, robot, tclab

TRACK = mhe.Model.linear([[1, 1], [0, 0.9]], C=[1, 0], states=["s", "v"], outputs=["gps"], x0=0, P0=1, Q=0.01, R=1)
NOISE = {"x0": 1, "P0": 0.1, "Q": 1e-3, "R": 0.01}


def found(model, log, **options):
    return {(it.topic, it.level): it for it in mhe.diagnose(mhe.EKF(model, **options).run(log)).findings}


@pytest.fixture(scope="module")
def log():
    return mhe.simulate(TRACK, 400, seed=0)


@pytest.mark.parametrize("samples", [30, *slow(300)])
def test_the_true_model_passes(samples):
    ekf = mhe.EKF(TRACK)
    assert [
        seed for seed in range(25) if not mhe.diagnose(ekf.run(mhe.simulate(TRACK, samples, seed=seed))).passed
    ] == []


def test_the_true_nonlinear_model_passes_under_mhe():
    assert mhe.diagnose(mhe.MHE(batch_reactor.model, 5).run(batch_reactor.logs(1)[0])).passed


@pytest.mark.parametrize(
    ("change", "remedy"),
    [({"R": 0.01}, "R is too small for gps"), ({"R": 100}, "R is too large"), ({"Q": 1e-6}, "Q is too small")],
)
def test_wrong_noise_is_named(log, change, remedy):
    findings = found(TRACK.replace(**change), log)
    assert remedy in findings["NIS", "problem"].remedy
    assert findings["NIS", "problem"].names == ("gps",)
    assert ("whiteness", "problem") in findings
    assert (("NEES", "problem") in findings) == (change != {"R": 100})


def test_a_biased_sensor():
    model = mhe.Model.linear(0.5, C=[[1], [1]], outputs=["good", "bad"], x0=0, P0=1, Q=0.01, R=1)
    log = mhe.simulate(model, 400, seed=1)
    finding = found(model, dataclasses.replace(log, y=log.y + np.array([0, 0.6])))["bias", "problem"]
    assert finding.names == ("bad",)
    assert "above" in finding.text


def test_outliers_are_not_taken_for_noise(log):
    spiked = dataclasses.replace(log, y=log.y + 50 * (np.arange(400) % 100 == 70)[:, None])
    assert [it.names for (topic, _), it in found(TRACK, spiked).items() if topic == "outliers"] == [("gps",)]
    findings = found(TRACK, spiked, gate=5)
    assert "4 of the 400 readings of gps" in findings["outliers", "note"].text
    assert ("NIS", "ok") in findings


def test_a_gate_that_turns_away_a_rare_sensor_is_a_problem():
    model = mhe.Model.linear(0.9, C=[[1], [1]], outputs=["probe", "lab"], x0=0, P0=1, Q=0.1, R=[1, 0.01])
    log = mhe.simulate(model, 400, seed=0)
    log.y[np.arange(400) % 50 > 0, 1], log.y[[100, 300], 1] = np.nan, 9
    assert "2 of the 8 readings of lab" in found(model, log, gate=5)["outliers", "problem"].text


def test_time_on_a_bound():
    model = mhe.Model.linear(0, states=["c"], x0=0, P0=1, Q=1, R=1, bounds={"c": (0, None)})
    y = np.tile([1.0, -1, 1.5, 2], 10)
    assert "c lower 25%" in found(model, y, constrain=True)["bounds", "note"].text
    assert "c in 25%" in found(model, y)["bounds", "problem"].text


def unobservable(subject, u=None):
    return {n for it in mhe.diagnose(subject, u).problems if it.topic == "observability" for n in it.names}


@pytest.mark.parametrize(
    ("A", "C", "hidden"),
    [
        ([[1, 1], [0, 1]], [1, 0], set()),
        ([[1, 1], [0, 1]], [0, 1], {"x1"}),
        ([[0.9, 0, 0], [0, 0.9, 0], [0, 0, 0.5]], [1, 1e6, 1], {"x1", "x2"}),
        ([[1.5, 0], [0, 0.5]], [1, 1e-7], set()),
        ([[1.5, 1], [0, 1.5]], [0, 1], {"x1"}),
    ],
)
def test_observability_agrees_with_the_rank_test(A, C, hidden):
    assert unobservable(mhe.Model.linear(A, C=C, **NOISE)) == hidden


@pytest.mark.parametrize(
    ("A", "hidden"),
    [
        ([[0.9, 0, 0], [1, 0, 0], [0, 1, 0]], set()),
        ([[0.9, 0, 0], [1, 0, 0], [0, 1, 1]], {"x3"}),
        ([[0.9, 0, 0], [0, 1, 0], [0, 1, 0]], {"x2", "x3"}),
    ],
)
def test_a_delayed_copy_is_as_well_known_as_its_source(A, hidden):
    assert unobservable(mhe.Model.linear(A, C=[1, 0, 0], **NOISE)) == hidden


def test_only_the_product_of_two_parameters_shows():
    model = mhe.Model(
        states=["c"],
        inputs=["feed"],
        outputs=["c"],
        parameters={"a": 1, "b": 0.5, "gain": 1},
        ode=lambda x, u, p: [p.gain * u.feed - p.a * p.b * x.c],
        output=lambda x, u, p: [x.c],
        **NOISE,
    ).with_unknowns(**dict.fromkeys(["a", "b", "gain"], mhe.Unknown(0.01)))
    log = mhe.simulate(model, 60, u=np.arange(60) // 10 % 2, seed=0)
    assert unobservable(model) == unobservable(mhe.EKF(model).run(log)) == {"a", "b"}
    assert unobservable(model, 0) == {"a", "b", "gain"}


def test_a_sensor_that_never_reports_sees_nothing():
    model = mhe.Model.linear(np.eye(2), **NOISE)
    assert unobservable(mhe.EKF(model).run([[1, np.nan]] * 5)) == {"x2"}


@pytest.mark.parametrize("model", [batch_reactor.model, cstr.model, tclab.model, robot.model])
def test_the_plants_are_observable(model):
    assert mhe.diagnose(model).passed


def test_a_lossy_linearisation_is_noted():
    model = mhe.Model.linear(np.eye(2), outputs=["a", "b"], output=lambda x, u, p: [x.x1, x.x1 * x.x2], **NOISE)
    for P0, names in ((100, [("b",)]), (0.01, [])):
        assert [it.names for it in mhe.diagnose(model.replace(P0=P0)).findings if it.topic == "linearity"] == names


def test_the_page_stands_alone_and_keeps_text_as_text(tmp_path, log):
    name = r"<script>$\bad$&"
    model = TRACK.replace(outputs=[name], R=0.01)
    mhe.diagnose(mhe.EKF(model).run(log)).write_html(tmp_path / "r.html", "<i>title")
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert not {"script", "i", "link"} & {tag for tag, _ in tags}
    assert [dict(attributes)["src"][:14] for tag, attributes in tags if tag == "img"] == ["data:image/png"] * 2
    assert {name, "<i>title"} <= set(texts)


@pytest.mark.parametrize(
    "make", [mhe.EKF, mhe.UKF, lambda model: mhe.MHE(model, 2), lambda m: mhe.MHE(m, 2, solver="riccati")]
)
def test_forecast_is_the_closed_form_and_changes_nothing(make):
    model = mhe.Model.linear(0.5, B=1, x0=0, P0=1, Q=1, R=1)
    estimator, twin = make(model), make(model)
    for each in (estimator, twin):
        each.update(2.0, u=3, t=10)
    ahead = estimator.forecast(3, [1, 0, 2])
    assert_allclose(ahead["x1"], [1.5, 0.75, 2.375], rtol=1e-6)
    assert_allclose(ahead.P.ravel(), [1.125, 1.28125, 1.3203125], rtol=1e-6)
    assert_array_equal(ahead.t, [11, 12, 13])
    assert estimator.forecast(1, dt=2)["x1"] == pytest.approx([0.25 + 4.5])
    with pytest.raises(mhe.DataError, match="dt"):
        estimator.forecast(2, dt=[1, -1])
    ours, theirs = (each.update(1.0, t=11) for each in (estimator, twin))
    assert_array_equal(ours.x, theirs.x)
    assert ours.innovation_std == pytest.approx(np.sqrt(2.125))
    ahead.plot()


@pytest.mark.parametrize("gate", [None, 5])
def test_a_sensor_that_fails_for_good_is_no_outlier(gate):
    model = mhe.Model.linear(0.9, x0=0, P0=1, Q=0.1, R=1)
    y = mhe.simulate(model, 500, seed=0).y + 1000 * (np.arange(500) >= 470)[:, None]
    assert "From t = 47" in mhe.diagnose(mhe.EKF(model, gate=gate).run(y)).problems[0].text


def test_frequent_spikes_are_the_one_problem():
    model = mhe.Model.linear(0.9, x0=0, P0=1, Q=0.1, R=1)
    y = mhe.simulate(model, 300, seed=0).y + 30 * (np.arange(300) % 15 == 7)[:, None]
    assert [it.topic for it in mhe.diagnose(mhe.EKF(model).run(y)).problems] == ["outliers"]
    assert mhe.diagnose(mhe.EKF(model, gate=5).run(y)).passed


def test_a_gross_error_shows_in_a_few_readings():
    assert ("NIS", "problem") in found(TRACK, [50, -50] * 3)


def test_a_known_constant_needs_no_sensor():
    assert not unobservable(mhe.Model.linear(np.eye(2), C=[1, 1], x0=0, P0=[1, 0], Q=[0.01, 0], R=0.01))


@pytest.mark.parametrize("sensor", [lambda x: ca.fmin(x, 1), lambda x: ca.tanh(x**3)], ids=["flat", "nearly flat"])
@pytest.mark.parametrize("zero", [0, 300])
def test_a_stranded_estimate_is_named_and_the_remedy_works(sensor, zero):
    model = mhe.Model.linear(1, 1, states=["level"], outputs=["gauge"], x0=zero + 0.5, P0=1, Q=0.04, R=0.01)
    model = model.replace(output=lambda x, u, p: [sensor(x.level - zero)])
    y, u = [0.6, 0.8, 0.97, 1, 1, 1, 1, 1, 0.8, 0.6, 0.4, 0.2, 0.1, 0.1, 0.1], [0.3] * 5 + [0] * 10

    def stranded(estimator):
        return [it for it in mhe.diagnose(estimator.run(y, u)).problems if it.topic == "stranded"]

    for estimator in (mhe.EKF(model), mhe.MHE(model, 5, restarts=False)):
        (finding,) = stranded(estimator)
        assert finding.names == ("level",)
        assert "gauge has no slope" in finding.text
    assert not stranded(mhe.MHE(model, 5))


def test_a_failed_sensor_is_not_a_stranded_estimate():
    model = mhe.Model.linear(1, x0=2, P0=0.1, Q=0, R=1).replace(output=lambda x, u, p: [ca.sqrt(1 + x.x1**2)])
    assert ("stranded", "problem") not in found(model, [2.2] * 200 + [-999] * 4, gate=mhe.Gate(4, 10))


def test_a_sensor_that_an_input_turns_off_is_not_a_stranded_estimate():
    model = mhe.Model.linear(1, 0, x0=1, P0=1, Q=1e-4, R=0.01).replace(output=lambda x, u, p: [u.u1 * x.x1])
    findings = mhe.diagnose(mhe.EKF(model).run(np.ones(30), [1] * 20 + [0] * 10)).findings
    assert "stranded" not in [it.topic for it in findings]


def test_a_wrong_minimum_is_named_and_the_remedy_works():
    def fit(**options):
        findings = mhe.diagnose(mhe.MHE(dimer.model, 3, solver="riccati", **options).run(dimer.logs(1)[0])).findings
        return next(it for it in findings if it.topic == "fit")

    finding = fit(restarts=False)
    assert (finding.level, finding.names) == ("problem", ("A",))
    assert "smoothed" in finding.remedy
    assert fit(arrival_cost="smoothed").level == "ok"


@pytest.mark.parametrize("loss", ["huber", lambda r: 5 * ca.sqrt(25 + r**2)], ids=["huber", "above zero"])
def test_spikes_under_a_robust_loss_are_no_poor_fit(log, loss):
    spiked = dataclasses.replace(log, y=log.y + 80 * (np.arange(400) % 50 > 47)[:, None])
    findings = mhe.diagnose(mhe.MHE(TRACK, 10, solver="riccati", loss=loss).run(spiked)).findings
    assert [it.level for it in findings if it.topic == "fit"] in (["ok"], ["note"])


@pytest.mark.parametrize("u", [1, [1], [[1]], {"u": 1}, np.ones(30), {"u": np.ones(30)}])
def test_a_model_is_checked_under_any_form_of_its_inputs(u):
    """A double integrator is observable from its position, but not in one sample."""
    model = mhe.Model.linear([[1, 1], [0, 1]], [0, 1], [1, 0], inputs=["u"], **NOISE)
    assert mhe.diagnose(model, u).passed


def test_a_report_needs_no_backend_and_can_be_written_from_any_thread(tmp_path, log, monkeypatch):
    """A figure of pyplot's would pick the process's backend, whose windows work in the main thread only."""
    diagnosis, paths = mhe.diagnose(mhe.EKF(TRACK).run(log[:30])), [tmp_path / "a.html", tmp_path / "b.html"]
    monkeypatch.delattr("matplotlib.pyplot.new_figure_manager")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(diagnosis.write_html, paths))
    assert paths[0].read_bytes() == paths[1].read_bytes()
