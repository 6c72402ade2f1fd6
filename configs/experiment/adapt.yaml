# @package _global_
# torch-robust adapt, with the trainer's keys open to change. Give noise, recordings or both.
name: adapt
adaptation:
  model: null       # the spectral front end to start from; null is the recommended one
  noise: null       # a file, folder or manifest of the place, with nobody talking
  recordings: null  # of speech in the place
  speech: null      # clean speech to mix with the noise; null fetches an hour of LibriSpeech
  recognizer: null  # Whisper or a CTC model, if recordings is a manifest with transcripts
  language: en
trainer: {steps: 300, batch_size: 4, learning_rate: 0.0005, weight_decay: 0.0, checkpoint_every: 50}
