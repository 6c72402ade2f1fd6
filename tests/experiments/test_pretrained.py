"""Experiments that end in a pretrained recogniser."""

import json
from unittest import mock

import pytest
import torch

from tests.helpers import WHISPER, noisy_digits, snr_db, write_manifest
from tests.recognition.checkpoints import random_ctc
from torch_robust import RobustFrontEnd
from torch_robust._utils.building import pinned
from torch_robust.cli import main
from torch_robust.commands.models import chosen_front_end
from torch_robust.data import Corpus, Utterance, demo
from torch_robust.data.batches import Batch
from torch_robust.evaluation import compare
from torch_robust.evaluation.conditions import Condition
from torch_robust.experiments.config import compose
from torch_robust.experiments.loading import front_end_of, material_of
from torch_robust.experiments.methods import build_systems
from torch_robust.experiments.model import Method, Model, stored_name
from torch_robust.frontends.loading import PRETRAINED_NAMES
from torch_robust.training.fitter import Fitter


def test_methods_that_give_no_waveform_are_left_out(capsys):
    assert list(compose(["recognizer=wav2vec2", "method=[none,model_vts,marginal,ssm]"]).method) == ["none", "ssm"]
    assert "model_vts is left out" in capsys.readouterr().err
    with pytest.raises(ValueError, match="no chosen method"):
        compose(["recognizer=whisper_tiny", "method=model_vts"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spectral_subtraction", "algonquin", "envem", "cluster", "ssm", "splice", "general"])
@torch.no_grad()
def test_a_cleaner_raises_the_snr_of_the_waveform(name, tmp_path):
    config = compose(["recognizer=wav2vec2", f"method={name}", "prior.components=16", "data.train_noises=[white]"])
    train, dev, _ = demo(8000)
    model = Model(front_end_of(config), ["word"])
    system = build_systems(config, model)[name].system
    system.learn_cleaner(Fitter(material_of(Corpus(train, [], []), model.front_end, config), tmp_path))
    noisy = [Condition("A", "white", 5, torch.randn(80000)).apply(item, 8000) for item in dev[:2]]
    for item, cleaned in zip(noisy, system.mixes(Batch(noisy, model.front_end), [0.0])[0], strict=True):
        assert snr_db(cleaned[: len(item.paired)], item.paired) > snr_db(item.waveform, item.paired) + 2


@pytest.mark.parametrize("name", PRETRAINED_NAMES)
@torch.no_grad()
def test_every_packaged_model_is_a_method_that_gives_the_audio_that_users_get(name, tmp_path):
    config = compose(["recognizer=wav2vec2", f"method={name}", "recognizer.pretrained.dry=[0.25]"])
    model = Model(front_end_of(config), ["word"], folder=tmp_path)
    system = build_systems(config, model)[name]
    noisy, speech = noisy_digits(8000, snr=25)  # Where a model may raise its dry.
    batch = Batch([Utterance("a", noisy, (), "s", speech)], model.front_end)
    with mock.patch.object(system, "_transcripts", return_value=[()]) as heard:
        system.hypotheses(batch, [None, 0.1])
    packaged = RobustFrontEnd.pretrained(8000, name=name)
    for call, dry in zip(heard.call_args_list, (0.25, 0.1), strict=True):
        assert torch.equal(call.args[0], packaged.enhance(noisy[None], dry=dry))

    model.methods[name] = Method(pinned(config.method[name], stored_name), 0.0, system.state_dict())
    model.save()
    assert torch.equal(chosen_front_end(tmp_path, 8000).enhance(noisy[None]), packaged.enhance(noisy[None]))


@pytest.mark.slow
def test_a_run_is_scored_stored_without_the_recogniser_and_used(whisper, sentences, tmp_path, capsys):
    parts = {"train": sentences[:2], "dev": sentences[2:3], "test": sentences[3:5]}
    data = [f"data.corpus.{part}={write_manifest(tmp_path / part, items)}" for part, items in parts.items()]
    choices = "experiment=own", "recognizer=whisper_tiny", "method=[none,live]", "recognizer.pretrained.dry=[0.2]"
    assert main(["evaluate", *choices, *data, "snrs=[10]", "device=cpu", f"output_dir={tmp_path}/out"]) == 0
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["methods"]["none"]["accuracy"]["clean"]["value"] > 70
    assert {(pair["method"], pair["baseline"]) for pair in results["comparisons"]} == {("live", "none")}
    model = Model.load(tmp_path / "out")
    assert model.methods["none"].settings["recognizer"] == WHISPER
    assert bytes(model.methods["none"].weights["revision"].tolist()).startswith(f"{whisper.revision} en".encode())
    assert sum(file.stat().st_size for file in model.folder.iterdir()) < 10e6

    capsys.readouterr()
    assert main(["transcribe", "--model", str(tmp_path / "out"), str(tmp_path / f"test/{sentences[3].id}.wav")]) == 0
    assert len(set(capsys.readouterr().out.split()) & set(sentences[3].words)) > len(set(sentences[3].words)) / 2


def test_a_frozen_recogniser_and_front_end_need_no_training_speech(tmp_path, capsys):
    random_ctc(tmp_path / "ctc", "wav2vec2")
    train, dev, _ = demo(16000)
    test = write_manifest(tmp_path / "test", train[:2])
    arguments = [
        "evaluate",
        "experiment=own",
        "recognizer=wav2vec2",
        f"recognizer.pretrained.recognizer={tmp_path}/ctc",
    ]
    arguments += [f"data.corpus.test={test}", "sets=[]", "device=cpu", f"output_dir={tmp_path}/out"]
    assert main([*arguments, "method=[none,algonquin]"]) == 1
    assert "algonquin must be trained, so add data.corpus.train" in capsys.readouterr().err

    assert main([*arguments, "method=[none,live]"]) == 0
    methods = json.loads((tmp_path / "out/results.json").read_text())["methods"]
    dries = [RobustFrontEnd.pretrained(name="live").dry]
    rows, _ = compare(test, recognizers=tmp_path / "ctc", front_ends="live", dries=dries, device="cpu")
    for method, row in zip(methods.values(), rows, strict=True):
        assert method["wer"]["clean"]["value"] == row["wer"] and method["dev_accuracy"] is None
        assert method["conditions"]["clean"]["substitutions"] == row["substitutions"]
    assert not (tmp_path / "out/model").exists()

    tuning = f"data.corpus.dev={write_manifest(tmp_path / 'dev', dev[:1])}", "data.tuning.noises=[]"
    assert main([*arguments, "method=live", *tuning, "recognizer.pretrained.dry=[0.25,0.5]"]) == 0
    assert float(Model.load(tmp_path / "out").system("live").dry) in (0.25, 0.5)
