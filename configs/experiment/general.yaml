# @package _global_
# Rebuilds the packaged front end "general", which serves both sample rates.
name: general
pretraining:
  architecture: {causal: false, channels: 32, width: 128, mel_channels: 16, inference: true}
  dry: null            # the model's default dry; null is that of start_from, or 0.1
  start_from: null     # a packaged model's name or a model folder, whose training then goes on
  spectra: true        # train the spectral cleaner, for trainer.steps
  feature_steps: 600   # then the log mel features behind it
  scenes: close        # or rooms: near and far talkers, whose late reverberation is to be removed
  perceptual_loss: null  # added to the spectral loss; general-v2.yaml shows its keys
  scene_clip_norm: null  # clips each scene's gradient on its own, for which the network takes them one by one
  compile: true        # needs a C++ compiler
trainer: {steps: 9000, batch_size: 8, learning_rate: 0.003, autocast: true, checkpoint_every: 500}
