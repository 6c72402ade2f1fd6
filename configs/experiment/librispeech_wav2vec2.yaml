# @package _global_
# The papers' cleaners on read sentences, before a recogniser that knows only clean speech.
defaults:
  - override /data: librispeech
  - override /recognizer: wav2vec2
  - override /method: [none, spectral_subtraction, algonquin, envem, cluster, ssm, general]
name: librispeech
data:
  corpus: {train_sentences: 200, dev_sentences: 8, test_sentences: 24}
sets: [B]
snrs: [10, 5, 0]
