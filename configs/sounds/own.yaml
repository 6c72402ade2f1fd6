# @package pretraining
# Your own recordings, at any rate. An entry of a list is a path, or {path: ..., share: ..., into: ..., clean_db: ...}.
#   path: a folder, a file, a manifest, a pattern with *, or a list of them. Also a synthetic noise (synthetic,
#     narrowband, white, ...) or room (diffuse, image_method).
#   share: of the scenes, beside the list's other entries; 1 by default.
#   into: babble, struck or sung makes new sounds of the recordings. Without a path, it takes the speech.
#   clean_db: speech is left out unless its background lies so far down; 29 by default, and null keeps all.
speech: ???  # The first entry also calibrates the variance of the features, so give it many speakers.
quiet_speech: null  # for the scenes that are to pass unchanged; null is the speech
noises: [synthetic, {into: babble, share: 0.5}]
music: null  # without a singer, for the scenes in which nobody talks; null is the noises
rooms: [diffuse]
dev: {}  # lists by the names above; of one that is not given, every twentieth recording is held out
