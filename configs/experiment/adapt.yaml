# @package _global_
# torch-robust adapt, with the trainer's keys open to change. Give noise, recordings or both.
defaults:
  - override /corpus_keys: null
  - override /data: null
  - override /recognizer: null
  - override /noise_estimator: null
  - override /method: []
  - override /simulation: place
name: adapt
workers: 0  # So short a run reads its sounds once.
adaptation:
  _target_: torch_robust.training.tasks.adaptation.recipe.Adaptation
  model: null       # the spectral front end to start from; null is the recommended one
  noise: null       # a file, folder or manifest of the place, with nobody talking
  recordings: null  # of speech in the place
  speech: null      # clean speech to mix with the noise; null fetches an hour of LibriSpeech
  recognizer: null  # Whisper or a CTC model, if recordings is a manifest with transcripts
  language: null    # null is the checkpoint's, or else that of the speech
  # The distance of cleaned from clean speech in a Whisper's encoder; null leaves the spectral loss alone.
  perceptual_loss: {recognizer: openai/whisper-tiny, encoder_weight: 100}
trainer: {steps: 150, batch_size: {cpu: 4, gpu: 32}, learning_rate: 0.0015, weight_decay: 0.0, autocast: true, checkpoint_every: 30}
