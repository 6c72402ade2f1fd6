# @package _global_
# A character Conformer on read sentences: alone, behind the general front end, and trained through it.
# For all of LibriSpeech, set data.corpus.path and try these overrides, which have never been run at that size:
#   data.corpus.test_sentences=null data.corpus.dev_sentences=200 network.width=256 network.layers=16 workers=8
#   stages.clean.steps=5000 stages.noisy.steps=100000 trainer.steps=20000 trainer.batch_size=64
defaults:
  - override /data: librispeech
  - override /method: [ctc_wide, ctc_frozen, ctc_through]
name: librispeech_ctc
sets: [B]
snrs: [10, 5, 0]
network: {width: 96, layers: 4, noise: general}
trainer: {steps: 300, batch_size: 4, learning_rate: 0.001, checkpoint_every: 1200}
comparisons:
  - [ctc_frozen, ctc]
  - [ctc_frozen, ctc_wide]
  - [ctc_through, ctc]
  - [ctc_through, ctc_wide]
  - [ctc_through, ctc_frozen]
  - [ctc_variance, ctc_through]
  - [ctc_clean_frozen, ctc_clean]
  - [ctc_clean_through, ctc_clean_frozen]
