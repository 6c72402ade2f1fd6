# @package pretraining
# The small public collections that the packaged front ends learn from. own.yaml explains the keys.
speech:  # Those with many voices count for more than their hours.
  - {path: "collection:librispeech_voices", share: 0.2}
  - {path: "collection:mini_librispeech", share: 0.29}
  - {path: "collection:picovoice", share: 0.09}
  - {path: "collection:speechocean", share: 0.1, clean_db: 33}
  - {path: "collection:common_voice", share: 0.25, clean_db: 42}  # Noise gates make it seem cleaner than it is.
  - {path: ["collection:mini_librispeech", "collection:librispeech_voices"], into: sung, share: 0.07}
quiet_speech:
  - {path: ["collection:speechocean", "collection:common_voice"], clean_db: 27}
noises:
  - path: ["collection:blanket", "collection:ambientsounds", "collection:soundscapes", "collection:town", "collection:freesound_samples"]
    share: 0.16
  # The only streets and cafes. The benchmark's babble is left out, since it is made of test speech.
  - {path: ["noise:train/cafe", "noise:train/street", "noise:train/machine", "noise:extra"], share: 0.11}
  - {path: "collection:esc10", share: 0.15}
  - {path: ["collection:helland", "collection:songs"], share: 0.13}
  - {path: synthetic, share: 0.2}
  - {path: "collection:sonic_pi", into: struck, share: 0.09}
  - {into: babble, share: 0.16}
music:
  - {path: "collection:helland", share: 0.75}
  - {path: "collection:sonic_pi", into: struck, share: 0.25}
rooms:
  - {path: "collection:rooms", share: 0.22}
  - {path: image_method, share: 0.39}
  - {path: diffuse, share: 0.39}
dev:
  speech: ["speech:dev"]
  noises: ["noise:dev"]
