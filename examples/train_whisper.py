"""A plain PyTorch loop: a front end and Whisper's encoder learn together, through Whisper's own loss."""

import random
import sys

import torch
from torch.nn.utils.rnn import pad_sequence

from torch_robust import RobustFrontEnd
from torch_robust.data import demo
from torch_robust.recognition import PretrainedRecognizer
from torch_robust.simulation import AddNoise, Reverberate, Simulator

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100
device = "cuda" if torch.cuda.is_available() else "cpu"
random.seed(0)
torch.manual_seed(0)
utterances = demo(16000).train  # Synthetic digits; put your own corpus here.

noise = AddNoise(["white", "pink", "bursts"], snr_db=(0, 15))  # Or folders of your own.
simulator = Simulator(Reverberate(probability=0.3), noise).to(device)
front_end = RobustFrontEnd.pretrained().requires_grad_().to(device)
recognizer = PretrainedRecognizer("openai/whisper-tiny", language="en").to(device)
encoder = recognizer.model.get_encoder().requires_grad_()
groups = [{"params": encoder.parameters(), "lr": 4e-5}, {"params": front_end.parameters(), "lr": 2e-4}]
optimizer = torch.optim.Adam(groups)

for step in range(steps):
    batch = random.sample(utterances, 2)
    speech = pad_sequence([item.waveform for item in batch], batch_first=True).to(device)
    lengths = torch.tensor([len(item.waveform) for item in batch], device=device)
    cleaned = front_end.enhance(simulator(speech, lengths).noisy, lengths)
    loss = recognizer.loss(cleaned, [" ".join(item.words) for item in batch], lengths).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    print(f"step {step}: loss {loss.item():.3f}")

# torch-robust transcribe --recognizer my_whisper now runs both.
recognizer.save("my_whisper")
front_end.save("my_whisper/model")
