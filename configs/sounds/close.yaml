# @package pretraining
# The part of the public collections that general and live learn from.
defaults: [public, _self_]
speech:
  - {path: "collection:librispeech_voices", share: 0.27}
  - {path: "collection:mini_librispeech", share: 0.4}
  - {path: "collection:speechocean", share: 0.2}
  - {path: "collection:picovoice", share: 0.13}
quiet_speech: null
rooms: ["collection:rooms"]
