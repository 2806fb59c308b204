import pytest
import torch
from torch import nn

from tcpr_plugins.inputs.fingerprint import fingerprint
from tcpr_plugins.plugins.weights import module_weights


def digest(module):
    weights = module_weights(module)
    assert weights is not None
    return fingerprint(weights)


def test_a_buffer_that_is_not_saved_counts():
    module = nn.Linear(2, 1)
    module.register_buffer("scale", torch.ones(1), persistent=False)
    before = digest(module)
    module.scale += 1
    assert digest(module) != before


@pytest.mark.filterwarnings("ignore:.*(deprecated|quantiz)")
@pytest.mark.parametrize("layer", [nn.Linear, nn.LSTM])
def test_quantised_weights_are_read(layer):
    first, second = nn.Sequential(layer(3, 2)), nn.Sequential(layer(3, 2))
    digests = [digest(torch.ao.quantization.quantize_dynamic(each)) for each in (first, first, second)]
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.filterwarnings("ignore:Lazy modules")
def test_weights_without_values_are_not_vouched_for():
    assert module_weights(nn.LazyLinear(1)) is None
    assert module_weights(nn.ParameterList([nn.UninitializedParameter()])) is None
    assert module_weights(nn.Linear(2, 1, device="meta")) is None
