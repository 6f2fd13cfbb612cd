import torch

from bihemi.hms.learning.planning import plan_jobs, train
from bihemi.hms.members.network import ENCODER_VERSION, encoder_path
from bihemi.hms.recipe import load_recipe
from bihemi.storage.tensors import write_tensors
from tests.hms.tiny_network import TinyNetwork, tiny_network_for


def test_each_job_starts_from_its_folds_pretrained_weights_and_from_a_head_of_its_own(project):
    """The rate is so low that a member still shows what it started from."""
    settings, recipe = project(), load_recipe("eeg1d", ["weights=pretrained", "epochs=1", "learning_rate=1e-9"])
    encoders = {fold: TinyNetwork().encoder.state_dict() for fold in (0, 1, None)}
    for fold, weights in encoders.items():
        header = {"origin": "one pretraining", "patients": []}
        write_tensors(encoder_path(settings.model_dir, recipe, fold), weights, "encoder", ENCODER_VERSION, header)
    with tiny_network_for(recipe):
        jobs, heads = plan_jobs(settings, [recipe], [0, 1], [0, 1]), []
        for _, member in train(settings, jobs, device="cpu"):
            network = member.load()
            torch.testing.assert_close(network.encoder.state_dict(), encoders[member.fold])
            heads.append(network.head[-1].weight.detach().flatten())
    assert len(heads) == 4 and torch.pdist(torch.stack(heads)).min() > 0.1
