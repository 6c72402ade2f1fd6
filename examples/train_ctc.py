"""A plain PyTorch loop: RobustFrontEnd learns together with a torchaudio Conformer, under CTC."""

import itertools
import random
import sys

import torch
from torch.nn.utils.rnn import pad_sequence
from torchaudio.models import Conformer

from torch_robust import RobustFrontEnd
from torch_robust.data import demo
from torch_robust.functional import mean_normalize
from torch_robust.simulation import AddNoise, Reverberate, Simulator

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200
device = "cuda" if torch.cuda.is_available() else "cpu"
random.seed(0)
torch.manual_seed(0)
utterances = demo(8000).train  # Synthetic digits; put your own corpus here.
vocabulary = ["<blank>", "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]

noise = AddNoise(["white", "pink", "bursts"], snr_db=(0, 20))  # Or folders of your own.
simulator = Simulator(Reverberate(probability=0.3), noise, sample_rate=8000).to(device)
front_end = RobustFrontEnd.pretrained(sample_rate=8000).requires_grad_()
subsample = torch.nn.Conv1d(23, 64, 4, stride=4)
head = torch.nn.Linear(64, len(vocabulary))
encoder = Conformer(64, num_heads=4, ffn_dim=128, num_layers=2, depthwise_conv_kernel_size=15)
model = torch.nn.ModuleList([subsample, encoder, head]).to(device)
groups = [{"params": model.parameters()}, {"params": front_end.to(device).parameters(), "lr": 1e-4}]
optimizer = torch.optim.Adam(groups, lr=3e-3)

for step in range(steps):
    batch = random.sample(utterances, 8)
    speech = pad_sequence([item.waveform for item in batch], batch_first=True).to(device)
    lengths = torch.tensor([len(item.waveform) for item in batch], device=device)
    scene = simulator(speech, lengths)
    log_mel, frames = front_end(scene.noisy, scene.lengths)
    hidden, frames = encoder(subsample(mean_normalize(log_mel, frames).mT).mT, frames // 4)

    words = itertools.chain.from_iterable(item.words for item in batch)
    targets = torch.tensor([vocabulary.index(word) for word in words], device=device)
    counts = torch.tensor([len(item.words) for item in batch])
    loss = torch.nn.functional.ctc_loss(head(hidden).log_softmax(-1).transpose(0, 1), targets, frames, counts)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 10 == 0 or step == steps - 1:
        print(f"step {step}: loss {loss.item():.3f}")
