"""Tiny random checkpoints of each CTC family, as Transformers itself saves them."""

import json
import string

import pytest
import tokenizers
import torch
import transformers

LETTERS = ["<pad>", "<unk>", "<s>", "</s>", "|", *string.ascii_uppercase, "'", "[laughter]"]
PIECES = ["<s>", "<pad>", "<unk>", "▁", *string.ascii_lowercase]

_LAYERS = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 32}
_CONVOLUTIONS = _LAYERS | {"conv_dim": [8] * 7, "num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 2}
_STABLE = _CONVOLUTIONS | {"do_stable_layer_norm": True, "feat_extract_norm": "layer"}
_SEW = _CONVOLUTIONS | {"conv_dim": [8] * 13}
_ADAPTER = {"add_adapter": True, "output_hidden_size": 16}
_CONFORMER = _LAYERS | {"subsampling_conv_channels": 4, "intermediate_size": 512}
CASES = {
    "wav2vec2": _CONVOLUTIONS,
    "wav2vec2 stable": _STABLE,
    "wav2vec2 adapter": _CONVOLUTIONS | _ADAPTER,
    "wav2vec2-bert": _LAYERS,
    "wav2vec2-bert adapter": _LAYERS | _ADAPTER,
    "wav2vec2-conformer": _CONVOLUTIONS,
    "data2vec-audio": _CONVOLUTIONS,
    "hubert": _CONVOLUTIONS,
    "hubert stable": _STABLE,
    "wavlm": _STABLE,
    "sew": _SEW,
    "sew-d": _SEW,
    "unispeech": _CONVOLUTIONS,
    "unispeech-sat": _STABLE,
    "parakeet_ctc": {"encoder_config": _CONFORMER, "pad_token_id": 1},
    "lasr_ctc": {"encoder_config": _CONFORMER, "pad_token_id": 1},
    "omniasr_ctc": {"audio_config": _CONVOLUTIONS},
    "granite_speech5_ctc": {
        "encoder_config": _LAYERS | {"vocab_size": len(PIECES), "num_hidden_layers": 4, "subsample_layers": [0, 1]},
        "pad_token_id": 1,
    },
}
_EXTRACTORS = {
    "wav2vec2-bert": "SeamlessM4T",
    "parakeet_ctc": "Parakeet",
    "lasr_ctc": "Lasr",
    "omniasr_ctc": "OmniASR",
    "granite_speech5_ctc": "GraniteSpeech5",
}


def letter_tokenizer(folder, vocabulary, **options):
    folder.mkdir(exist_ok=True)
    (folder / "vocab.json").write_text(json.dumps(vocabulary))
    return transformers.Wav2Vec2CTCTokenizer(folder / "vocab.json", **options)


def numbered(tokens):
    return {token: index for index, token in enumerate(tokens)}


def _piece_tokenizer():
    from transformers.models.parakeet import tokenization_parakeet

    pieces = tokenizers.Tokenizer(tokenizers.models.BPE(numbered(PIECES), [], unk_token="<unk>"))
    pieces.pre_tokenizer = tokenizers.pre_tokenizers.Metaspace()
    pieces.decoder = tokenizers.decoders.Metaspace()
    special = {"bos_token": "<s>", "pad_token": "<pad>", "unk_token": "<unk>"}
    return tokenization_parakeet.ParakeetTokenizer(tokenizer_object=pieces, **special)


def random_ctc(folder, case, **changes):
    """Write the checkpoint, and return its model, tokenizer and feature extractor."""
    family = case.split()[0]
    if family not in transformers.CONFIG_MAPPING:
        pytest.skip(f"needs a Transformers that has {family}")
    tokenizer = _piece_tokenizer() if family.endswith("_ctc") else letter_tokenizer(folder, numbered(LETTERS))
    settings = json.loads(json.dumps(CASES[case])) | {"vocab_size": len(tokenizer)} | changes
    model = transformers.AutoModelForCTC.from_config(transformers.AutoConfig.for_model(family, **settings)).eval()
    with torch.no_grad():
        for parameter in model.parameters():  # So that no norm is the identity, and the best token varies.
            parameter.add_(0.1 * torch.randn_like(parameter))
    extractor = getattr(transformers, _EXTRACTORS.get(family, "Wav2Vec2") + "FeatureExtractor")()
    for part in (model, tokenizer, extractor):
        part.save_pretrained(folder)
    return model, tokenizer, extractor


def kept_bytes(function):
    """Of the activations that wait for the backward pass."""
    sizes = {}

    def note(tensor):
        if tensor.grad_fn is not None:
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        result = function()
    return result, sum(sizes.values())
