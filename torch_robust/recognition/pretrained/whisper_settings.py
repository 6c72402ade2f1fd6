"""What a Whisper checkpoint says about its prompts, which fine-tuning often leaves incomplete."""

from typing import Any

from transformers.models.whisper.tokenization_whisper import LANGUAGES

_ENGLISH_ONLY_END = 50256  # Those models have GPT-2's vocabulary.


def complete_settings(model: Any, tokenizer: Any) -> None:
    """Take what the generation config lacks from the tokenizer."""
    settings = model.generation_config
    vocabulary = tokenizer.get_vocab()
    if vocabulary.get("<|startoftranscript|>") != settings.decoder_start_token_id:
        raise ValueError("its tokenizer is that of another model; save the one that it was trained with there")
    if getattr(settings, "lang_to_id", None) is None:  # Made from config.json, whose prompt is read separately.
        settings.forced_decoder_ids = None
    defaults = {
        "is_multilingual": vocabulary["<|endoftext|>"] != _ENGLISH_ONLY_END,
        "no_timestamps_token_id": vocabulary["<|notimestamps|>"],
        "max_initial_timestamp_index": 50,
        "max_length": model.config.max_target_positions,
    }
    if getattr(settings, "is_multilingual", defaults["is_multilingual"]):
        tokens = [f"<|{code}|>" for code in LANGUAGES]
        defaults["lang_to_id"] = {token: vocabulary[token] for token in tokens if token in vocabulary}
        defaults["task_to_id"] = {task: vocabulary[f"<|{task}|>"] for task in ("transcribe", "translate")}
    for key, value in defaults.items():
        if getattr(settings, key, None) is None:
            setattr(settings, key, value)
    settings._from_model_config = False  # Or Transformers would drop the additions when it loads them again.


def _forced_language(config: Any, languages: dict[str, int]) -> str | None:
    forced = dict(getattr(config, "forced_decoder_ids", None) or ())
    return next((token for token, index in languages.items() if index == forced.get(1)), None)


def own_language(model: Any, tokenizer: Any) -> str | None:
    """The one that a multilingual model was fine-tuned for, from wherever its recipe left it."""
    settings = model.generation_config
    named = getattr(settings, "language", None) or _forced_language(settings, settings.lang_to_id)
    old = _forced_language(model.config, settings.lang_to_id)
    # OpenAI's config.json forces English, and fine-tunes for other languages inherit that.
    return named or tokenizer.language or (None if old == "<|en|>" else old)
