# @package pretraining
# LibriSpeech, MUSAN and OpenSLR 28 as they unpack, side by side in the folder that CORPORA names.
defaults: [own, _self_]
speech:
  - {path: "${oc.env:CORPORA}/LibriSpeech/train-*", share: 0.93}
  - {path: "${oc.env:CORPORA}/LibriSpeech/train-*", into: sung, share: 0.07}
noises:
  - {path: "${oc.env:CORPORA}/musan/noise", share: 0.4}
  - {path: "${oc.env:CORPORA}/musan/music", share: 0.17}
  - {path: "${oc.env:CORPORA}/musan/speech", into: babble, share: 0.16}
  - {path: "${oc.env:CORPORA}/RIRS_NOISES/real_rirs_isotropic_noises/*_noise_*.wav", share: 0.07}
  - {path: synthetic, share: 0.2}
rooms:
  - {path: "${oc.env:CORPORA}/RIRS_NOISES/simulated_rirs", share: 0.5}
  - path: ["${oc.env:CORPORA}/RIRS_NOISES/real_rirs_isotropic_noises/*_rir_*.wav", "${oc.env:CORPORA}/RIRS_NOISES/real_rirs_isotropic_noises/air_*.wav"]
    share: 0.25
  - {path: diffuse, share: 0.25}
