"""Problems that people bring on their first day, against known values and PIQP."""

import numpy as np
import pytest
from numpy import eye, inf
from oracles import assert_farkas, assert_optimal
from scipy.stats import gmean

import mpcqp
from benchmarks.applications import APPLICATIONS
from benchmarks.modelling import ending_at, following
from benchmarks.peers import piqp_with_slacks
from benchmarks.problems import discretise
from benchmarks.published import PUBLISHED, rocket
from benchmarks.reference import Reference, least_violation

ENGINES = ("serial", "tree")
ONE = eye(1)


def solve(fields, **settings):
    return mpcqp.solve(mpcqp.Problem(**fields), **settings)


def integrators(count, dt):
    return discretise(eye(count, k=1), eye(count)[:, -1:], dt)


def assert_as_good_as_piqp(fields):
    """Returns our factorisations over PIQP's iterations on each engine, or nothing if PIQP finds no optimum."""
    qp = Reference(fields)
    z, iterations = piqp_with_slacks(qp)
    efforts = []
    for engine in ENGINES:
        solution = solve(fields, engine=engine)
        if z is None and solution.status == "infeasible":
            assert least_violation(fields) > 1e-9
            continue
        assert_optimal(fields, solution)
        if z is not None:
            assert solution.objective <= qp.objective(z) + 1e-5 * (1 + abs(qp.objective(z)))
            efforts.append((solution.factorisations + 2) / (iterations + 2))
    return efforts


@pytest.mark.parametrize("soft", [{}, dict(x_soft_l1=1e3), dict(x_soft_l2=1e6)], ids=["hard", "l1", "l2"])
@pytest.mark.parametrize("speed", [0, 5])
@pytest.mark.parametrize(("line", "weights", "N"), [(18, [0, 100, 1], 110), (40, [10, 1, 1], 80), (55, [1, 10, 1], 60)])
def test_a_car_drives_to_a_stop_line(line, weights, N, speed, soft):
    cost = following(np.diag(np.array(weights, float)), [line + 5, 10, 0]) | dict(R=10 * ONE)
    limits = dict(u_min=-4, u_max=2, x_min=[0, 0, -6], x_max=[line, 31.3, 2])
    assert assert_as_good_as_piqp(integrators(3, 0.1) | cost | limits | soft | dict(x0=[0, speed, 0], horizon=N))


@pytest.mark.parametrize("soft", [{}, dict(x_soft_l1=1e6)], ids=["hard", "soft"])
def test_a_car_comes_to_rest_on_the_line_in_closed_loop(soft):
    limits = dict(u_min=-4, u_max=2, x_min=[0, 0, -6], x_max=[40, 31.3, 2])
    car = mpcqp.Controller(**integrators(3, 0.1), horizon=80, Q=[10, 10, 1], R=10, x_ref=[45, 10, 0], **limits, **soft)
    run = mpcqp.simulate(car, [0, 10, 0], 200)
    assert set(run.statuses) == {"solved"}
    np.testing.assert_allclose(run.x[-1], [40, 0, 0], atol=1e-3)


def test_a_loop_ten_kilometres_from_the_origin():
    car = integrators(3, 0.1) | dict(horizon=70, Q=[1, 0.1, 0.1], R=0.01, QN=1e6)
    car |= dict(u_min=-4, u_max=2, x_min=[-inf, -5, -6], x_max=[inf, 5, 2])
    here, there = (mpcqp.simulate(mpcqp.Controller(**car, x_ref=[s + 20, 0, 0]), [s, 0, 0], 90) for s in (0, 1e4))
    np.testing.assert_allclose(there.u, here.u, atol=1e-4)


@pytest.mark.parametrize("N", [24, 96, 672])
@pytest.mark.parametrize("charge", [0, 4e-6, 1e-4, 1e-2])
def test_a_nearly_empty_battery(charge, N):
    price = 1 + 0.3 * np.sin(np.arange(N) / 4)
    store = dict(A=ONE, B=[[0.95 / 4, -1 / 0.95 / 4]], x0=[charge], u_min=0, u_max=1, x_min=0, x_max=4)
    assert assert_as_good_as_piqp(store | dict(r=np.outer(price, [1, -1]), horizon=N))


@pytest.mark.parametrize("seed", range(4))
def test_a_landing_at_the_edge_of_what_is_feasible(seed):
    x0 = np.random.default_rng(seed).normal([1.6, 4.2, 15.1, -1, 0.65, -4.3], 0.1)
    assert_as_good_as_piqp(rocket(sides=16, sample=29) | dict(x0=x0))


@pytest.mark.parametrize("R", [0, 1e-8])
@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_finely_sampled_chain(n, R):
    limits = dict(u_min=-10, u_max=10, x_max=np.where(eye(n)[1], 0.3, inf))
    cost = dict(Q=np.diag(eye(n)[0]), R=R * ONE)
    assert_as_good_as_piqp(integrators(n, 1e-3) | limits | cost | dict(x0=-0.6 * eye(n)[0], horizon=1000))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("N", [20, 75])
@pytest.mark.parametrize("links", [[1], [0.1, 1], [1, 1, 1], [0.1, 0.1, 0.1]], ids=str)
def test_no_cost_at_all(links, N, engine):
    n = len(links) + 1
    fields = dict(A=eye(n) + np.diag(links, 1), B=eye(n)[:, -1:], x0=[80, -1, 0.5, 1][:n], horizon=N)
    fields |= ending_at(eye(n), 0)
    solution = solve(fields, engine=engine)
    assert_optimal(fields, solution)
    assert solution.objective == 0 and abs(solution.x[-1]).max() < 1e-7


@pytest.mark.parametrize("soft", [dict(x_soft_l1=100), dict(x_soft_l2=100)], ids=["l1", "l2"])
@pytest.mark.parametrize("N", [30, 120, 240])
@pytest.mark.parametrize("growth", [1.1, 1.15, 1.2])
def test_a_runaway_with_soft_bounds_is_never_infeasible(growth, N, soft):
    fields = dict(A=growth, B=1, Q=1, R=1, x0=12, u_min=-1, u_max=1, x_max=10, horizon=N)
    solution = solve(fields | soft)
    assert solution.status not in ("infeasible", "unbounded")
    assert solution.status == "solved" or N > 30
    if solution.status == "solved":
        assert solution.u[0] == pytest.approx(-1)


def test_one_stage_with_two_inputs():
    plant = dict(A=[[-0.7238]], B=[[-0.7647, -0.529]], c=[0.1403], x0=[-0.0841], horizon=1)
    cost = dict(Q=[[0.1362]], QN=[[5.7965]], R=[[1.7734, 1.2713], [1.2713, 1.0435]])
    fields = plant | cost | dict(u_max=[0.3406, 0.0908], CN=[[-0.2614]], gN_min=[-3.0731])
    solution = solve(fields, method="interior_point")
    assert_optimal(fields, solution)
    assert solution.objective == pytest.approx(0.040547, abs=1e-6)


def test_a_state_at_rest_that_no_input_moves():
    fields = dict(A=ONE, B=0 * ONE, R=ONE, x_min=1, horizon=1)
    assert_farkas(fields, solve(fields))


@pytest.mark.parametrize("name", APPLICATIONS)
def test_applications(name):
    for seed in range(5):
        efforts = assert_as_good_as_piqp(APPLICATIONS[name](np.random.default_rng(seed)))
        assert max(efforts, default=0) <= 2.5, seed


def test_published_plants_take_no_more_factorisations_than_piqp():
    efforts = {name: max(assert_as_good_as_piqp(plant())) for name, plant in PUBLISHED.items()}
    assert max(efforts.values()) <= 2.5 and gmean(list(efforts.values())) <= 1, efforts
