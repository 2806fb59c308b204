"""Saving, loading and looking inside a transformers model leave its fingerprint as it was."""

import pytest
import torch

from tests.adapters.fingerprints import digest

transformers = pytest.importorskip("transformers")

SIZES = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}


@pytest.mark.parametrize("family", ["bert", "roberta", "electra"])
def test_it_outlasts_saving_loading_and_hidden_states(family, tmp_path):
    config = transformers.AutoConfig.for_model(family, vocab_size=13, num_labels=1, pad_token_id=0, **SIZES)
    model = transformers.AutoModelForSequenceClassification.from_config(config)
    first = digest(model)
    model.save_pretrained(tmp_path)
    loaded = type(model).from_pretrained(tmp_path)
    assert digest(model) == digest(loaded) == first is not None
    loaded(torch.ones(2, 3, dtype=torch.long), output_hidden_states=True)
    assert digest(loaded) == first
    loaded.config.pad_token_id = 1
    assert len({first, digest(loaded), digest(model.to(torch.bfloat16))}) == 3
