"""The operators on GPU arrays that another library owns."""

import gc
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.gpu_traffic import Report
from cbct_mbir import operators
from cbct_mbir.errors import InputError
from tests.builders import relative_error
from tests.scans import EXACT

pytestmark = pytest.mark.cuda

SYSTEM = {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9, "readout_noise_photons": 20}
CONFIG = {"geometry": EXACT.config() | {"angles_deg": EXACT.degrees[::6]}, "system": SYSTEM}
PHOTONS = np.random.default_rng(0).uniform(500, 1000, (8, *EXACT.shape)).astype(np.float32)
OPERATORS = {
    "projector": lambda: operators.projector(CONFIG, EXACT.shape),
    "blur": lambda: operators.blur(CONFIG, EXACT.shape),
    "anode": lambda: operators.blur(
        CONFIG | {"system": SYSTEM | {"anode": {"angle_deg": 20, "side": "left"}}}, EXACT.shape
    ),
    "weighting": lambda: operators.weighting(CONFIG, PHOTONS),
    "roughness": lambda: operators.roughness((5, 6, 7)),
}


class Theirs:
    """An array that is written on a stream of its own, for which nothing has waited."""

    def __init__(self, gpu, values, axes=None):
        with gpu:
            self.stream, self.memory = gpu.driver.Stream(), gpu.driver.mem_alloc(values.nbytes)
            self.pinned = gpu.driver.pagelocked_empty_like(values)
            self.pinned[...] = values
            gpu.driver.memcpy_htod_async(self.memory, self.pinned, self.stream)
        self.__cuda_array_interface__ = {
            **values.transpose(axes or range(values.ndim)).__array_interface__,
            "data": (int(self.memory), True),
            "stream": self.stream.handle,
        }


def fetched(gpu, array):
    """The values, read as another library would: by the interface alone, and on another stream."""
    interface = array.__cuda_array_interface__
    assert interface.get("strides") is None and interface.get("stream") is None
    with gpu:
        values = gpu.driver.pagelocked_empty(interface["shape"], np.dtype(interface["typestr"]))
        gpu.driver.memcpy_dtoh_async(values, interface["data"][0], stream := gpu.driver.Stream())
        stream.synchronize()
    return values.copy()


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("transposed", [False, True])
def test_a_gpu_array_gives_a_gpu_array_of_the_same_values(backend, name, transposed):
    operator = OPERATORS[name]().T if transposed else OPERATORS[name]()
    values = np.random.default_rng(1).standard_normal(operator.input_shape, np.float32)
    result = operator(theirs := Theirs(backend.gpu, values))
    assert (result.shape, result.dtype) == (operator.output_shape, np.float32)
    assert relative_error(fetched(backend.gpu, result), operator(values)) < 1e-5
    np.testing.assert_array_equal(np.asarray(operator(theirs)), fetched(backend.gpu, result))


@pytest.mark.stand_in
def test_a_chain_of_operators_stays_on_the_gpu(backend):
    A, W = OPERATORS["projector"](), operators.weighting(CONFIG, Theirs(backend.gpu, PHOTONS))
    values = np.random.default_rng(2).standard_normal(A.input_shape, np.float32)
    theirs = Theirs(backend.gpu, values)
    A.T(W(A(theirs)))  # which sends the tables
    before, result, after = Report.now(), A.T(W(A(theirs))), Report.now()
    assert after.to_device == before.to_device
    assert after.from_device - before.from_device < 0.01 * values.nbytes
    assert relative_error(np.asarray(result), A.T(OPERATORS["weighting"]()(A(values)))) < 1e-5


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.uint8, bool])
def test_any_layout_and_the_usual_types_are_taken(backend, dtype):
    values, R = np.random.default_rng(3).integers(0, 3, (7, 5, 6)).astype(dtype), OPERATORS["roughness"]()
    found = np.asarray(R(Theirs(backend.gpu, values, (1, 2, 0))))
    np.testing.assert_array_equal(found, R(values.transpose(1, 2, 0)))


def test_a_result_outlives_its_input_and_later_work(backend):
    values, R = np.random.default_rng(4).standard_normal((5, 6, 7), np.float32), OPERATORS["roughness"]()
    result = R(Theirs(backend.gpu, values))
    gc.collect()
    R(R(Theirs(backend.gpu, -values)))
    assert relative_error(fetched(backend.gpu, result), R(values)) < 1e-6


def test_an_operator_for_the_host_still_gives_a_gpu_array(backend):
    own = operators.Operator((3,), (2,), np.diff, np.diff)
    np.testing.assert_array_equal(
        fetched(backend.gpu, own(Theirs(backend.gpu, np.float32([1, 2, 4])))), [1, 2]
    )
    A = operators.projector(CONFIG, EXACT.shape, backend="cpu")
    values = np.ones(A.input_shape, np.float32)
    np.testing.assert_array_equal(fetched(backend.gpu, A(Theirs(backend.gpu, values))), A(values))


def test_what_cannot_be_taken_is_named(backend):
    R, values = OPERATORS["roughness"](), np.zeros((5, 6, 7), np.float32)
    for array, message in [
        (Theirs(backend.gpu, values.astype(np.float16)), "not float16"),
        (Theirs(backend.gpu, values[1:]), r"of shape \(4, 6, 7\)"),
        (SimpleNamespace(__cuda_array_interface__=values.__array_interface__), "no GPU holds"),
    ]:
        with pytest.raises(InputError, match=message):
            R(array)


def test_an_array_that_cannot_be_borrowed_may_still_copy_itself_to_the_host(backend):
    R, values = OPERATORS["roughness"](), np.arange(210, dtype=np.int32).reshape(5, 6, 7)
    theirs = Theirs(backend.gpu, values)
    theirs.__array__ = lambda: values
    np.testing.assert_array_equal(R(theirs), R(values))
