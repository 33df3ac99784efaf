"""A step ends at a local optimum of the true problem, or says why not."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import mpcqp
from benchmarks.nonlinear.loops import controller_of, next_state, with_last_inputs
from benchmarks.nonlinear.peers import Ocp, nlp_solver
from benchmarks.nonlinear.plants import PLANTS


def scalar(f, **tuning):
    plant = mpcqp.NonlinearPlant(f, states="level", inputs="valve", dt=0.1)
    return mpcqp.Controller(plant, **dict(horizon=20, Q=1, R=0.01) | tuning)


@pytest.mark.parametrize("name", PLANTS)
def test_plans_meet_the_dynamics_and_ipopt_stays_there(name):
    case = PLANTS[name]()
    controller, ocp, x = controller_of(case), Ocp(case), np.array(case.x0, float)
    ipopt, u = nlp_solver(ocp, "ipopt", 1e-9), ocp.u_op
    for k in range(13):
        before, u = u, controller(x)
        xs, us, _ = controller.prediction
        if k % 6 == 0:
            np.testing.assert_allclose(
                [next_state(case, *stage) for stage in zip(xs, us, strict=False)], xs[1:], atol=1e-5
            )
            seconds, _, better = ipopt(with_last_inputs(ocp, xs, us, before), us)
            assert np.isfinite(seconds)
            assert (abs(better[0] - u) < 1e-4 * np.subtract(case.tuning["u_max"], case.tuning["u_min"])).all()
        x = next_state(case, x, u)


@pytest.mark.parametrize("name", ["pendulum", "car"])
def test_the_real_time_iteration_follows_the_converged_loop(name):
    case = PLANTS[name]()
    full, quick = (mpcqp.simulate(controller_of(case, iterations=k), case.x0, case.steps).x for k in (None, 1))
    assert (abs(full - quick) <= 0.02 * np.ptp(full, axis=0)).all()


def test_convergence_says_how_far_a_plan_is():
    case = PLANTS["pendulum"]()
    controller, found = controller_of(case, iterations=1), []
    for x in ([0, 0], [1, 2], [1, 2]):
        controller(x)
        found.append(controller.convergence)
        controller.update(iterations=1 if len(found) == 1 else None)
    assert [each["iterations"] > 1 for each in found] == [True, False, True]
    assert [each["violation"] < 1e-6 and each["step"] < 1e-3 for each in found] == [True, False, True]


OPTIONS = dict(
    R_rate=[0.5],
    rate_max=[0.3],
    u_l1=[0.2],
    u_price=[[0.3, -0.1]],
    blocks=[[1, 2, 5]],
    control_horizon=[3],
    QN=[5],
    y_max=[1.5, mpcqp.Preview(np.linspace(3, 1.5, 9))],
    x_min=[-1.5],
    Qy=[2, np.linspace(1, 2, 8)[:, None]],
    u_max=[mpcqp.Preview([2, 1, 0.5])],
    CN=[[[1, 1, 0]]],
)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    st.fixed_dictionaries({}, optional={name: st.sampled_from(values) for name, values in OPTIONS.items()}),
    st.integers(0, 3),
)
def test_a_linear_plant_in_disguise_gets_the_linear_controllers_inputs(options, seed):
    rng = np.random.default_rng(seed)
    A, B, C, D, E = (0.4 * rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2), (3, 1)])
    D[: 2 - seed % 2] = 0
    options = (
        dict(horizon=8, Q=1, Qy=1, R=0.1, u_min=-2, y_ref=rng.normal(size=(9, 2)), d=rng.normal(size=(9, 1))) | options
    )
    options |= {f"{prefix}_soft_l1": 9 for prefix, limit in (("y", "y_max"), ("x", "x_min")) if limit in options}
    options |= (dict(gN_max=1.2) if "CN" in options else {}) | (
        dict(blocks=None) if "control_horizon" in options else {}
    )
    model = dict(output=lambda x, u, d: C @ x + D @ u, continuous=False, states=3, inputs=2, disturbances=1)
    curve = mpcqp.NonlinearPlant(lambda x, u, d: A @ x + B @ u + E @ d, **model)
    controllers = [mpcqp.Controller(plant, **options) for plant in (mpcqp.Plant(A, B, C, D=D, E=E), curve)]
    runs = [mpcqp.simulate(controller, np.ones(3), 6) for controller in controllers]
    for line, same in (runs, [controller.prediction for controller in controllers]):
        np.testing.assert_allclose(np.r_[line.u, line.y], np.r_[same.u, same.y], atol=1e-5)


def test_a_nonlinear_output_with_feedthrough_against_a_general_minimiser():
    f, h = (lambda x, u: x + 0.3 * np.sin(x) + u), (lambda x, u: x * u + np.exp(x / 2))
    plant = mpcqp.NonlinearPlant(f, states=1, inputs=1, continuous=False, output=h, x_op=0.4, u_op=0.1)
    controller = mpcqp.Controller(plant, horizon=3, Qy=1, R=0.5, y_ref=3, y_max=2.5)

    def outputs(u):
        x = [0.5, f(0.5, u[0]), f(f(0.5, u[0]), u[1])]
        return h(np.array(x), u)

    limit = dict(type="ineq", fun=lambda u: 2.5 - outputs(u))
    best = minimize(
        lambda u: sum((outputs(u) - 3) ** 2 + 0.5 * (u - 0.1) ** 2), np.zeros(3), constraints=limit, tol=1e-13
    )
    controller(0.5)
    np.testing.assert_allclose(controller.prediction.u[:, 0], best.x, atol=1e-4)


@pytest.mark.parametrize("limits", [dict(x_max=1.02), dict(y_max=1.02), dict(CN=1, gN_max=1.02)])
@pytest.mark.parametrize("iterations", [None, 1])
def test_a_first_qp_that_is_infeasible(limits, iterations):
    """At u = 0 the input seems to do almost nothing."""
    controller = scalar(
        lambda x, u: 1 - (u + 0.01) ** 2 * x, Q=0, R=1, u_min=0, u_max=3, iterations=iterations, **limits
    )
    controller(1)
    assert controller.prediction.x[-1, 0] == pytest.approx(1.02, abs=1e-5)


@pytest.mark.parametrize("iterations", [None, 1])
def test_a_full_step_that_leaves_the_domain(iterations):
    tuning = dict(horizon=60, R=100, u_ref=0.05**0.5, u_min=0.1, u_max=3, iterations=iterations)
    controller = scalar(lambda x, u: u - np.sqrt(x), **tuning)
    run = mpcqp.simulate(
        controller, [4.0], 150, x_ref=0.05, plant=lambda x, u, k: 4.0 if k == 40 else x + 0.1 * (u - x**0.5)
    )
    assert run.x[-1, 0] == pytest.approx(0.05, abs=1e-3)


def test_a_price_whose_optimum_only_the_models_curvature_sets():
    """The product 2√u costs u, and is worth 3 through a soft limit."""
    plant = mpcqp.NonlinearPlant(lambda x, u: 2 * np.sqrt(u), states=1, inputs=1, continuous=False, u_op=1)
    controller = mpcqp.Controller(plant, horizon=4, u_price=1, u_min=0.01, x_min=100, x_soft_l1=3)
    assert controller(0)[0] == pytest.approx(9, rel=1e-3)


@pytest.mark.parametrize(
    ("f", "tuning", "status", "words"),
    [
        (lambda x, u: 2 + np.sin(u), dict(x_max=1.5, u_min=-1, u_max=1), "infeasible", r"x_max\[level\] at stage"),
        (lambda x, u: 2 + np.sin(u), dict(y_max=1.5), "infeasible|inaccurate|iteration_limit", r"y_max\[level\]"),
        (lambda x, u: u - np.sqrt(x - 2), {}, "inaccurate", r"NaN or infinite at stage 0, where x is \[1.\]"),
        (lambda x, u: u + 50 * np.sign(u - 1), dict(x_ref=3), "inaccurate|iteration_limit", "did not converge"),
        (lambda x, u: u - x**3, dict(time_limit=1e-9, x_ref=2), "time_limit", "time"),
        (lambda x, u: u, dict(u_min=2, rate_max=1), "infeasible", r"rate_max\[valve\]"),
    ],
)
def test_a_failed_step_names_its_cause_and_can_fall_back(f, tuning, status, words):
    with pytest.raises(mpcqp.ControlError, match=f"sample 0: ({status}).*{words}") as caught:
        scalar(f, **tuning)(1)
    assert caught.value.solution.status in status
    with pytest.warns(mpcqp.ControlWarning, match="Holding the last input"):
        assert scalar(f, on_failure="fallback", **tuning)(1) == tuning.get("u_min", 0) * ("rate_max" in tuning)


def test_a_step_after_a_failed_one_is_as_if_that_had_not_been():
    make = lambda: scalar(lambda x, u: np.sin(u) - x, u_min=-1, u_max=1, x_max=1.5, x_ref=0.5)  # noqa: E731
    controller = make()
    with pytest.raises(mpcqp.ControlError):
        controller(2.5)
    assert controller(1) == pytest.approx(make()(1), abs=1e-9)


def test_a_runge_kutta_step_that_is_too_long():
    with pytest.warns(UserWarning, match="substeps=4"):
        scalar(lambda x, u: 35 * (u - x))(0)
    controller = scalar(lambda x, u: u - x**3, u_min=-30, u_max=30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        controller(0.5)
    with pytest.warns(UserWarning, match="substeps=3"):
        controller(2.7)


@pytest.mark.parametrize(
    "setting", [dict(time_limit=100), dict(verbose=True), dict(engine="tree"), dict(method="interior_point")]
)
def test_settings_do_not_change_the_answer(setting):
    case = PLANTS["crane"]()
    assert np.allclose(
        *(mpcqp.simulate(controller_of(case, **each), case.x0, 4).u for each in ({}, setting)), atol=1e-4
    )


def test_a_long_horizon():
    controller = scalar(lambda x, u: u - x**3, horizon=20_000, x_ref=1, u_ref=1, u_max=2)
    controller(0)
    assert controller.prediction.x[-1, 0] == pytest.approx(1)
