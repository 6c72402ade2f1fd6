# @package _global_
# wav2vec 2.0 base takes the place of every method's HMMs, and is given the waveform that the method cleans.
defaults: [hmm@recognizer, _self_]
output_dir: outputs/${name}_wav2vec2
recognizer:
  pretrained:
    recognizer: facebook/wav2vec2-base-960h  # any Whisper or CTC checkpoint, by name or folder
    dry: [0.0, 0.15, 0.4]  # fractions of the input added to the cleaned audio; the best on dev data is kept
    language: null  # null is the checkpoint's, or else that of the speech
    dtype: null  # float32, bfloat16 or float16; null is half precision on a GPU
