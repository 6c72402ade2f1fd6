# @package _global_
# The same as wav2vec2, with Whisper tiny.
defaults: [wav2vec2, _self_]
output_dir: outputs/${name}_whisper_tiny
recognizer:
  pretrained: {recognizer: openai/whisper-tiny}
