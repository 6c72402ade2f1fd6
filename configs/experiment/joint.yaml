# @package _global_
# Fine-tunes a pretrained recogniser in noise and rooms, together with the front end before it.
defaults:
  - override /data: librispeech
  - override /method: []
  - override /simulation: joint
name: joint
joint:
  _target_: torch_robust.training.tasks.joint.JointRecipe
  recognizer: openai/whisper-tiny  # any Whisper or CTC checkpoint, by name or folder
  language: null          # null is the checkpoint's, or else that of the speech
  tuned: encoder          # of the recogniser; or all; or nothing, which stores none, so pass the folder as --front-end
  front_end: general-v2   # a name or a folder; null for the recogniser alone
  front_end_rate: 0.0002  # its peak learning rate; 0 freezes it
  targets: distilled      # the untouched recogniser's tokens and encoder features on the clean audio; or transcripts
  noise: general          # the noises that the packaged front ends learnt from; or varied, recorded or none
  snrs: [-2, 15]          # the range, in dB
  rooms: 0.4              # the fraction of utterances that are put in one, with their noise 10 dB lower
# An item of a batch is a window of up to 30 s, filled with whole utterances.
trainer: {steps: 200, batch_size: {cpu: 2, gpu: 8}, learning_rate: 0.00004, optimizer: adamw, weight_decay: 0.0, checkpoint_every: 50}
