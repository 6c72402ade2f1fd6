# @package _global_
# Trains a front end like the packaged "general", which serves both sample rates.
defaults:
  - override /corpus_keys: null
  - override /data: null
  - override /recognizer: null
  - override /noise_estimator: null
  - override /method: []
  - override /simulation: close
  - override /sounds: close
name: general
pretraining:
  _target_: torch_robust.training.tasks.front_end.FrontEndRecipe
  architecture: {causal: false, channels: 32, width: 128, mel_channels: 16, inference: true}
  dry: null              # the model's default dry; null is that of start_from, or 0.1
  start_from: null       # a packaged model's name or a model folder, whose training then goes on
  spectra: true          # train the spectral cleaner, for trainer.steps
  feature_steps: 600     # then the log mel features behind it
  scenes: null           # close or rooms, in the place of the experiment's own simulation
  perceptual_loss: null  # added to the spectral loss; general-v2.yaml shows its keys
  scene_clip_norm: null  # clips each scene's gradient on its own, by that of the last layer's weights
  compile: true          # needs a C++ compiler
  hours: 4               # of speech in memory, with half as much noise; each hour takes 0.5 GB
  turn_steps: 1000       # after which other recordings take their place
  dev_scenes: 160
trainer: {steps: 9000, batch_size: {cpu: 8, gpu: 128}, learning_rate: 0.003, autocast: true, checkpoint_every: 500}
