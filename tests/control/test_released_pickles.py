"""What commit 6333747 pickled opens whole, and what is pickled today names only public classes."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from processes import python

import mpcqp

DATA = Path(__file__).parents[1] / "data"
CONTROLLERS = ("oven", "lags", "sampled", "column", "second_order", "cart")


def stored(name=""):
    return pickle.loads((DATA / f"version_1_extended{name}.pickle").read_bytes())


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("mpcqp._"), f"{module}.{name}"
        return super().find_class(module, name)


def repickled(value):
    return PublicOnly(io.BytesIO(pickle.dumps(value))).load()


AS_IT_WAS_AND_AGAIN = pytest.mark.parametrize("again", [lambda value: value, repickled], ids=["stored", "repickled"])


@AS_IT_WAS_AND_AGAIN
def test_plants_keep_their_states(again):
    for plant, matrices in again(stored())["plants"].values():
        for name, matrix in matrices.items():
            np.testing.assert_allclose(getattr(plant, name), matrix, rtol=1e-10, atol=1e-12)


@AS_IT_WAS_AND_AGAIN
@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_running_controller_goes_on(name, again):
    old = again(stored()["controllers"][name])
    controller = old["controller"]
    np.testing.assert_array_equal(controller.estimate, old["estimate"])
    np.testing.assert_equal(tuple(controller.prediction), old["plan"])
    assert controller.solution.status == "solved"
    inputs = [controller(**measurement) for measurement in old["measurements"]]
    np.testing.assert_allclose(inputs, old["inputs"], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(mpcqp.simulate(controller, None, 9).u, old["run"].u, rtol=1e-6, atol=1e-7)
    assert len(old["run"].to_frame()) == 10


def test_an_observer():
    assert stored()["observer"] == mpcqp.Kalman(measurement_noise=0.1)


def test_a_pickle_opens_before_anything_imports_the_package():
    program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['controllers']['cart']['controller'])"
    assert python("-c", program, DATA / "version_1_extended.pickle").startswith("<Controller: horizon 15")


@pytest.mark.slow
@AS_IT_WAS_AND_AGAIN
@pytest.mark.parametrize("framework", ["torch", "jax"])
def test_layers(framework, again):
    pytest.importorskip(framework)
    layer = again(stored(f"_{framework}"))
    assert "tol=1e-09, on_failure='warn'" in repr(layer)
    cart = mpcqp.Problem([[1, 0.1], [0, 1]], [[0.005], [0.1]], Q=[10, 1], R=0.1, horizon=8, x0=[0.1, 0], u_min=-1)
    np.testing.assert_allclose(layer(x0=[0.1, 0])[1], mpcqp.solve(cart).u, atol=1e-6)
