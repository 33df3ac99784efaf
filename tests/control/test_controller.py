"""The controller and closed loops."""

import control
import matplotlib
import numpy as np
import pytest
from scipy import signal
from scipy.optimize import minimize

import mpcqp
from benchmarks import peers
from benchmarks.problems import masses
from benchmarks.reference import Reference

matplotlib.use("Agg")
Ac, Bc, C = np.array([[0, 1], [2.0, -0.5]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
A, B, *_ = signal.cont2discrete((Ac, Bc, C, [[0]]), 0.1)
X0 = np.array([0.5, -0.2])


def controller(**options):
    return mpcqp.Controller(A, B, C, **dict(horizon=15, Qy=10, R=0.1) | options)


@pytest.mark.parametrize("horizon", [1, 12])
def test_equals_lqr_with_no_active_constraint(horizon):
    K = control.dlqr(A, B, np.diag([3, 1]), 0.5)[0]
    mpc = mpcqp.Controller(A, B, horizon=horizon, Q=[3, 1], R=0.5, QN="lqr", u_max=100)
    run = mpcqp.simulate(mpc, X0, 20)
    np.testing.assert_allclose(run.u, -run.x[:-1] @ K.T, atol=1e-10)
    np.testing.assert_allclose(mpc.feedback_gain(), -K, atol=1e-10)


def test_lqr_terminal_cost_is_the_infinite_horizon_with_references_too():
    options = dict(R_rate=0.3, y_ref=1, u_ref=0.2, d=[0.01, -0.02], u_last=0.4)
    np.testing.assert_allclose(controller(horizon=2, QN="lqr", **options)(X0), controller(horizon=400, **options)(X0))


@pytest.mark.parametrize("D", [0.0, 0.2])
def test_against_the_cost_written_out(D):
    N, rng = 6, np.random.default_rng(0)
    x_ref, y_ref, u_ref, d, E = (*(rng.normal(size=(N + 1, n)) for n in (2, 1, 1, 1)), np.array([[0.02], [0.1]]))
    models = A * (1 + 0.05 * rng.normal(size=(N, 2, 2)))

    def roll_out(u):
        x = [X0]
        for t in range(N):
            x.append(models[t] @ x[t] + B[:, 0] * u[t] + E @ d[t])
        return np.array(x), (np.array(x)[:N, 0] + D * u if D else np.array(x)[1:, 0])

    def cost(u):
        x, y = roll_out(u)
        outputs = 10 * np.sum((y - (y_ref[:N, 0] if D else y_ref[1:, 0])) ** 2)
        states = np.sum((x - x_ref) ** 2 * np.r_[np.ones(N), 7][:, None])
        return 0.5 * (
            outputs + states + 0.1 * np.sum((u - u_ref[:N, 0]) ** 2) + 0.2 * np.sum(np.diff(u, prepend=1) ** 2)
        )

    def margins(u):
        return np.r_[roll_out(u)[1] - 0.44, np.diff(u, prepend=1) + 1.5]

    expected = minimize(cost, np.ones(N), constraints=dict(type="ineq", fun=margins), method="SLSQP", tol=1e-13).x
    weights = dict(Q=1, QN=7, Qy=10, R=0.1, R_rate=0.2)
    mpc = mpcqp.Controller(models, B, C, D=D, E=E, horizon=N, y_min=0.44, rate_min=-1.5, u_last=1, **weights)
    mpc(X0, x_ref=x_ref, y_ref=y_ref, u_ref=u_ref, d=d)
    np.testing.assert_allclose(mpc.prediction.u[:, 0], expected, atol=1e-4)
    np.testing.assert_allclose(mpc.prediction.x, roll_out(expected)[0], atol=1e-4)
    assert margins(expected).min() < 1e-8


def test_closed_loop_equals_osqp():
    fields = masses(20)
    run = mpcqp.simulate(mpcqp.Controller(**{k: v for k, v in fields.items() if k != "x0"}), fields["x0"], 30)
    rival, x = peers.Osqp(Reference(fields), tol=1e-9, warm=True), fields["x0"]
    for expected in run.x[1:]:
        x = fields["A"] @ x + fields["B"] @ rival.step(x, {})
        np.testing.assert_allclose(x, expected, atol=1e-6)


def test_rate_limits_hold_against_the_input_really_applied():
    mpc, x, applied = controller(R=0, R_rate=0.01, rate_min=-0.3, rate_max=0.3, y_ref=0.2), np.zeros(2), np.zeros(1)
    rates = []
    for _ in range(40):
        u = mpc(x, u_last=applied)
        rates.append(abs(u - applied).item())
        applied = np.round(u / 0.25) * 0.25  # a coarse actuator
        x = A @ x + B @ applied
    assert max(rates) == pytest.approx(0.3, abs=1e-15)


def test_a_preview_is_followed_ahead_of_time_and_without_offset():
    reference = np.r_[np.zeros(20), 1]
    run = mpcqp.simulate(controller(R=0, R_rate=0.1, QN="lqr", d=[0, 0.05]), np.zeros(2), 120, y_ref=reference)
    assert run.y[19, 0] > 0.2 and run.y[-1, 0] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("system", "dt"),
    [
        (control.ss(Ac, Bc, C, 0), 0.1),
        (control.ss(A, B, C, 0, 0.1), None),
        (control.ss(A, B, C, 0, True), None),
        (signal.StateSpace(Ac, Bc, C, 0), 0.1),
        (signal.StateSpace(A, B, C, 0, dt=0.1), 0.1),
        (control.tf([1], [1, 0.5, -2]), 0.1),
        (signal.TransferFunction([1], [1, 0.5, -2]), 0.1),
    ],
)
def test_systems_of_other_packages(system, dt):
    run = mpcqp.simulate(mpcqp.Controller(system, dt=dt, horizon=15, Qy=10, R=0.1), np.zeros(2), 10, y_ref=1)
    np.testing.assert_allclose(run.y, mpcqp.simulate(controller(), np.zeros(2), 10, y_ref=1).y, atol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        dict(A=0.9 * A),
        dict(A=[A * 0.9] * 15, B=2 * B),
        dict(R_rate=1),
        dict(y_max=0.6),
        dict(u_min=None),
        dict(QN="lqr"),
    ],
    ids=lambda changes: " ".join(changes),
)
def test_update_equals_a_new_controller(changes):
    options = dict(A=A, B=B, C=C, horizon=15, Qy=10, R=0.1, u_min=-1.5, y_max=0.7, y_ref=1, d=[0.01, 0])
    mpc = mpcqp.Controller(**options)
    u_last = mpc(X0)
    with pytest.raises(ValueError, match="Qy"):
        mpc.update(**changes, Qy=-1)
    mpc.update(**changes)
    mpc(X0)
    fresh = mpcqp.Controller(**options | changes, u_last=u_last)
    fresh(X0)
    np.testing.assert_allclose(mpc.prediction.u, fresh.prediction.u, atol=1e-8)


def test_a_failed_step_raises_and_names_the_limits():
    mpc = controller(u_min=-1, u_max=1, y_max=0.3)
    with pytest.raises(
        mpcqp.ControlError, match=r"sample 0: infeasible. y_max\[0\] at stage 1 .*u_min\[0\].*y_soft_l1"
    ) as caught:
        mpc(X0)
    assert caught.value.solution.status == "infeasible"
    assert mpc(np.zeros(2)) == 0
    mpc.update(y_soft_l2=100)
    assert mpc(X0) == -1


def test_fallback_warns_and_follows_the_last_plan():
    mpc = controller(u_min=-2, u_max=2, y_max=0.6, on_failure="fallback")
    mpc(X0)
    for planned in mpc.prediction.u[1:4]:
        with pytest.warns(mpcqp.ControlWarning, match="last plan"):
            assert mpc(10 * X0) == planned


def test_simulate_with_noise_and_another_plant(capsys):
    def run(**options):
        return mpcqp.simulate(mpc, X0, 30, plant=lambda x, u, k: A @ np.sin(x) + B @ u, **options)

    mpc = controller(R_rate=0.1)
    noisy = dict(process_noise=[0, 0.01], measurement_noise=0.01, seed=1)
    first, quiet = run(**noisy), run(progress=True)
    np.testing.assert_array_equal(first.x, run(**noisy).x)
    np.testing.assert_allclose(quiet.x[1:], np.sin(quiet.x[:-1]) @ A.T + quiet.u @ B.T)
    assert 1e-3 < abs(first.x - quiet.x).max() < 0.2 and "30/30" in capsys.readouterr().err
    assert first.statuses == ["solved"] * 30 and (first.solve_times > 0).all() and first.y.shape == (31, 1)


def test_a_failed_simulation_keeps_the_run_so_far():
    with pytest.raises(mpcqp.ControlError) as caught:
        mpcqp.simulate(controller(u_min=-2, y_max=0.6), X0, 9, plant=lambda x, u, k: x + 9 * (k == 3))
    assert caught.value.simulation.u.shape == (4, 1)


def test_plots_show_limits_references_and_steps():
    mpc = mpcqp.Controller(Ac, Bc, C, dt=0.1, continuous=True, horizon=15, Qy=10, R=0.1, u_min=-3, u_max=3, y_ref=1)
    figure = mpcqp.simulate(mpc, X0, 20).plot()
    outputs, inputs = figure.axes
    assert [line.get_label() for line in outputs.lines[1:]] == ["reference"] and inputs.get_xlabel() == "time (s)"
    assert inputs.lines[0].get_drawstyle() == "steps-post"
    assert sorted(line.get_ydata()[0] for line in inputs.lines[1:]) == [-3, 3]
    assert len(mpc.solution.plot().axes) == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(dt=0.1), "continuous must be"),
        (dict(continuous=True), "dt, the sample time"),
        (dict(continuous="False", dt=0.1), "continuous must be True or False, but"),
        (dict(x_ref=[1, 0]), "x_ref would have no effect"),
        (dict(y_ref=np.ones((4, 2))), r"y_ref must have shape \(1,\)"),
        (dict(y_ref=[0, np.nan]), "y_ref must be finite"),
        (dict(rate_min=1, rate_max=0), "rate_min must not exceed rate_max"),
        (dict(Qy=0, QN="lqr", D=0, R=0), "stabilising LQR"),
        (dict(ymax=1), "did you mean 'y_max'"),
        (dict(on_failure="ignore"), "on_failure"),
        (dict(control_horizon=16), "must not exceed the horizon"),
        (dict(control_horizon=2, blocks=[1]), "give one"),
        (dict(blocks=[2, 0]), "each of blocks must be at least 1"),
        (dict(blocks=[15, 1]), "start within the horizon"),
        (dict(blocks=[2], rate_min=0.1), "allow a rate of zero"),
        (dict(gN_max=1), "gN_max needs CN"),
        (dict(u_max=np.ones(40)), "pass mpcqp.Preview"),
        (dict(u_min=mpcqp.Preview([0, 0, 2]), u_max=1), "u_min must not exceed u_max"),
        (dict(u_l1=1, method="active_set"), "but u_l1 needs more"),
        (dict(u_l1=-1), "u_l1 is a weight and must not be negative"),
        (dict(observer="kalman"), "observer must be"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        controller(**options)


def test_a_loop_that_comes_to_rest_on_its_limit():
    run = mpcqp.simulate(mpcqp.Controller(1, 1, horizon=3, Q=1, R=1, x_min=0), -1, 1200)
    np.testing.assert_allclose(run.x[1:], 0, atol=1e-12)


def test_runs_are_independent():
    mpc = controller(y_ref=[0, 0, 0.5])
    expected = mpcqp.simulate(mpc, X0, 9).x
    mpcqp.simulate(mpc, X0, 9, y_ref=1, d=[0, 0.1])
    np.testing.assert_allclose(mpcqp.simulate(mpc, X0, 9).x, expected, atol=1e-12)


def test_the_prediction_outlives_an_update():
    mpc = controller(dt=0.1, continuous=False)
    mpc(X0)
    mpc.update(C=2 * C)
    assert mpc.prediction.y[0, 0] == X0[0]
    with pytest.raises(ValueError, match="dt must stay"):
        mpc.update(dt=0.2)


CART = dict(A=[[1, 0.1], [0, 1]], B=[0.005, 0.1], horizon=30)


def test_rounding_errors_at_rest_do_not_make_a_hard_limit_infeasible():
    mpc = mpcqp.Controller(**CART, Q=[10, 0], R_rate=0.1, rate_min=-0.3, rate_max=0.3, x_min=[-9, 0], x_max=[0, 9])
    assert abs(mpcqp.simulate(mpc, [-2, 0], 2500).x[-1]).max() < 1e-15


def test_a_huge_penalty_on_a_tiny_violation_that_no_input_can_avoid():
    mpc = mpcqp.Controller(**CART, Q=[100, 0], R=0.001, u_min=-1, u_max=1, x_min=[0, -5], x_soft_l1=1e8)
    assert mpcqp.simulate(mpc, [2, 0], 300, process_noise=1e-9, seed=0).x[:, 0].min() > -1e-7


def test_the_lqr_holds_the_last_row_of_d():
    assert mpcqp.Controller(1, 1, Q=1, R=1, horizon=2, QN="lqr", d=[0, 0, 1])(0) == pytest.approx(-0.1459, abs=1e-4)


def test_lqr_with_dead_time_prices_and_blocking_is_the_infinite_horizon():
    plant, options = (
        mpcqp.Plant(A, B, C, delay=2),
        dict(Qy=10, R=0.1, u_price=0.3, d=[[0, 0], [0, 0], [0, 0], [0, 0.1]]),
    )
    short = mpcqp.Controller(plant, horizon=3, QN="lqr", blocks=[2, 1], **options)
    np.testing.assert_allclose(short(X0), mpcqp.Controller(plant, horizon=300, blocks=[2] + [1] * 298, **options)(X0))


def test_row_vectors_as_matlab_saves_them():
    flat = dict(Q=[1, 2], y_ref=np.arange(9.0), u_price=np.arange(4.0), blocks=[2, 3], CN=[1, 0], gN_max=[5], E=[0, 1])
    flat |= dict(x_max=[9, 0.5], Qy=np.arange(15.0), d=[0.1, 0.2, 0])
    rows = {name: np.array([value], float) for name, value in flat.items()}
    assert controller(**rows)(X0[None]) == controller(**flat)(X0)


@pytest.mark.parametrize("more", [{}, dict(y_max=0.55, R_rate=1), dict(y_max=0.55, y_soft_l2=9, blocks=[1, 4])])
def test_values_that_overwrite_the_old_equal_a_new_controller(more):
    rng, options = np.random.default_rng(0), dict(A=A, B=B, C=C, horizon=15, Qy=10, R=0.1) | more
    mpc, u = mpcqp.Controller(**options), np.zeros(1)
    for k in range(6):
        new = dict(A=A + 0.01 * rng.normal(size=(15, 2, 2) if k > 2 else (2, 2)), B=B * (1 + 0.1 * k))
        signals = dict(y_ref=rng.normal(size=(7, 1)), d=0.01 * rng.normal(size=2))
        kept, problem = mpc.solution, mpc.solution and mpc.solution.problem.A.copy()
        mpc.update(**new)
        with pytest.raises(ValueError, match="B must be finite"):
            mpc.update(A=2 * new["A"], B=np.nan * B)
        expected, u = mpcqp.Controller(**options | new | signals, u_last=u)(X0), mpc(X0, **signals)
        np.testing.assert_allclose(u, expected, atol=1e-8)
        assert kept is None or np.array_equal(kept.problem.A, problem)
        np.testing.assert_allclose(mpcqp.solve(mpc.solution.problem).u, mpc.solution.u, atol=1e-7)
    mpc.update(R=0.2)
    np.testing.assert_allclose(
        mpc(X0, **signals), mpcqp.Controller(**options | new | signals | dict(R=0.2), u_last=u)(X0)
    )


def test_fallback_keeps_blocks_and_limits_that_advance():
    mpc = controller(blocks=[2, 3], y_max=0.6, u_min=mpcqp.Preview([-9, -9, -9, -9, -5]), on_failure="fallback")
    first, planned = mpc(X0), mpc.prediction.u[2]
    with pytest.warns(mpcqp.ControlWarning):
        assert [mpc(10 * X0), mpc(10 * X0), mpc(10 * X0, u_min=2)] == [first, planned, 2]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: controller(x_soft_l1=1, y_max=1), "x_soft_l1 has no effect"),
        (lambda: controller().update(y_soft_l2=1), "y_soft_l2 has no effect"),
        (lambda: controller(y_soft_l2=1, y_max=1).update(y_max=None), "y_soft_l2 has no effect"),
        (lambda: controller(x_soft_l1=[1, 0], x_max=[np.inf, 1]), "x_soft_l1 has no effect"),
        (lambda: mpcqp.Plant(Ac, Bc, dt=10, continuous=True, E=Bc, delay=5), "dt = 10 is long for this plant"),
        (lambda: controller(CN=[1, 0]), "CN has no effect"),
        (lambda: controller(Q=1, x_ref=[1, 0]).update(Q=0), "x_ref has no effect now"),
        (lambda: controller(dt=0.1, continuous=True)(X0, d=[0, 1]), "d is added to the next state as it is"),
        (lambda: mpcqp.Controller(mpcqp.Plant(A, B, delay=5), horizon=5, Q=1, R=1), "dead time outlasts"),
    ],
)
def test_what_has_no_effect_or_a_doubtful_one_gets_a_warning(call, words):
    with pytest.warns(UserWarning, match=words) as caught:
        call()
    assert len(caught) == 1 and caught[0].filename == __file__


def test_the_horizon_and_the_disturbances_can_be_read():
    plant = mpcqp.Plant(0.5 * np.eye(2), [1, 0], np.eye(2), inputs="flow", outputs=["flow", "level"], u_op=3)
    observed = mpcqp.Controller(plant, horizon=6, control_horizon=2, Qy=[1, 0], R=1, observer=mpcqp.Kalman())
    assert observed.horizon == 6 and observed.disturbance == dict(inputs=dict(flow=0), outputs=dict(level=0))
    mpcqp.simulate(observed, None, 400, plant=mpcqp.Plant(plant, u_op=2.75, y_op=[0, 2]))
    expected = dict(inputs=dict(flow=pytest.approx(0.25)), outputs=dict(level=pytest.approx(2)))
    assert observed.disturbance == expected and controller().disturbance == dict(inputs={}, outputs={})


def test_a_controller_with_no_cost_warns(recwarn):
    for cost in (dict(u_price=1), dict(u_l1=1), dict(QN=1), dict(R_rate=1), dict(x_max=1, x_soft_l2=1)):
        mpcqp.Controller(1, 1, horizon=2, u_min=0, **cost)(0, u_price=0.0)
    assert not recwarn
    for cost in ({}, dict(Q=0, R=0), dict(u_price=0)):
        with pytest.warns(UserWarning, match="no weight and no price") as caught:
            mpcqp.Controller(1, 1, horizon=2, **cost).update(u_min=0, A=0.5)
        assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="no weight and no price"):
        controller().update(Qy=None, R=0)
