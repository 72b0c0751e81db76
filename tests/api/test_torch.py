"""The operators as PyTorch modules, against their dense matrices."""

import copy
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from cbct_mbir import InputError, operators
from tests.builders import dense

CONFIG = {
    "geometry": {
        "source_to_axis_mm": 150,
        "source_to_detector_mm": 300,
        "pixel_mm": 1,
        "angles_deg": [3, 50, 130, 200],
    },
    "system": {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": [0.8, 1.3]},
    "volume": {"shape": [2, 5, 4]},
}
FRAME = (3, 7)


@pytest.fixture
def torch():
    import torch

    torch.manual_seed(0)
    return torch


@pytest.fixture(params=["projector", "transpose", "blur", "weighting", "roughness"])
def operator(request):
    return {
        "projector": lambda: operators.projector(CONFIG, FRAME),
        "transpose": lambda: operators.projector(CONFIG, FRAME).T,
        "blur": lambda: operators.blur(CONFIG, FRAME),
        "weighting": lambda: operators.weighting(CONFIG, np.full((4, *FRAME), 2.0)),
        "roughness": lambda: operators.roughness((2, 5, 4)),
    }[request.param]()


def assert_close(tensor, expected):
    np.testing.assert_allclose(
        tensor.detach().reshape(expected.shape), expected, atol=2e-5 * abs(expected).max()
    )


@pytest.mark.torch
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_values_and_gradients_are_the_dense_matrixs(torch, operator, batch):
    matrix = dense(operator, operator.input_shape)
    x = torch.randn(*batch, *operator.input_shape, dtype=torch.float64, requires_grad=True)
    y = operator.as_torch()(x)
    assert (y.shape, y.dtype) == ((*batch, *operator.output_shape), torch.float64)
    expected = x.detach().numpy().reshape(-1, matrix.shape[1]) @ matrix.T
    assert_close(y, expected)
    (y.square().sum() / 2).backward()
    assert_close(x.grad, expected @ matrix)


@pytest.mark.torch
def test_second_derivatives_and_function_transforms(torch):
    operator = operators.projector(CONFIG, FRAME)
    matrix, module, x = dense(operator, operator.input_shape), operator.as_torch(), torch.randn(2, 5, 4)
    assert_close(torch.func.jacrev(module)(x), matrix)
    assert_close(torch.func.jacfwd(module)(x), matrix)
    hessian = torch.autograd.functional.hessian(lambda v: module(v).square().sum() / 2, x)
    assert_close(hessian, matrix.T @ matrix)


@pytest.mark.torch
def test_any_tensor_of_the_right_shape_is_taken(torch):
    operator = operators.projector(CONFIG, FRAME)
    model = copy.deepcopy(torch.nn.Sequential(torch.nn.Identity(), operator.as_torch()))
    turned = torch.randint(9, (4, 5, 2)).permute(2, 1, 0)
    assert_close(model(turned), operator(turned.numpy()))
    assert model(turned.bfloat16()).dtype == torch.bfloat16
    assert model(torch.zeros(0, 2, 5, 4)).shape == (0, 4, *FRAME)
    with pytest.raises(InputError, match=r"last axes are \(2, 5, 4\)"):
        model(torch.zeros(5, 4))


@pytest.mark.torch
def test_the_manuals_example_fits_the_data(tmp_path, monkeypatch):
    manual, names = (Path(__file__).parents[2] / "docs/reference/python.md").read_text(), {}
    monkeypatch.chdir(tmp_path)
    for example in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        exec(example, names)
    error = names["x"].detach().numpy() - names["mu"]
    assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(names["mu"])


def test_without_pytorch_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "cbct_mbir.api.torch_module", raising=False)
    with pytest.raises(InputError, match=r"cbct-mbir\[torch\]"):
        operators.roughness((2, 3, 4)).as_torch()
