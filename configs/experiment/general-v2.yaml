# @package _global_
# Trains a front end like the packaged "general-v2". Raise trainer.steps to make a run longer.
defaults:
  - general
  - override /simulation: rooms
  - override /sounds: public
  - _self_
name: general-v2
pretraining:
  architecture: {network: recurrent, channels: 32, width: 256, stages: 2, depth: 2, notch: true, adaptive_dry: true}
  feature_steps: 1500
  scene_clip_norm: 5
  perceptual_loss: {recognizer: openai/whisper-tiny, encoder_weight: 100, pesq_weight: 15, first_step: 22500}
trainer: {steps: 30000, decay_steps: 7500, learning_rate: 0.002, checkpoint_every: 1000}
