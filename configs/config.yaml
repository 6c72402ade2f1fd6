defaults:
  - _self_
  - corpus_keys: default
  - data: demo
  - recognizer: hmm                # or wav2vec2, or whisper_tiny
  - noise_estimator: quiet_frames  # or first_frames, or both_ends
  - trainer: default
  - simulation: noise              # how training audio is made noisy
  - sounds: null                   # what a front end learns from
  - method: [none, cmn, algonquin, model_vts]
  - experiment: demo
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: ???
output_dir: outputs/${name}
model_dir: null
seed: 0
device: auto  # CUDA if it works, and otherwise the CPU
# A value written {cpu: A, gpu: B} follows the device. Override it with one value.
workers: {cpu: 0, gpu: 4}  # processes that read training audio ahead of its steps; no result depends on it

# With none of these, train fits the methods. Each is a _target_ with its keys.
pretraining: null  # set by the experiments that train a front end, such as general-v2
adaptation: null   # set by the experiment adapt
joint: null        # set by the experiment joint
task: null         # your own

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
