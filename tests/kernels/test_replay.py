"""A recorded function against torch's own result."""

import numpy as np
import pytest
import torch
from torch.nn.functional import layer_norm, logsigmoid, pad, silu

from torch_robust.kernels.replay.recorder import recorded

FUNCTIONS = {
    "arithmetic": lambda x: (1 - x).addcmul(x, x.abs()).lerp(x**3, x.sigmoid()) / (2 + x.clamp(-1, 0.5)),
    "wide range": lambda x: (20 * x).exp().log() + logsigmoid(30 * x) + silu(40 * x) + x.logaddexp(-9 * x),
    "choice": lambda x: torch.where((x > -1) & (x <= 0.5), x, 0).relu(),
    "sums": lambda x: x.sum(0) + x.mean(1, keepdim=True) + x.amax(0) * x.amin(1, keepdim=True),
    "norm": lambda x: layer_norm(x, x.shape[1:]),
    "products": lambda x: (x @ x.T @ x).T @ torch.linspace(-1, 1, 33 * len(x)).view(-1, 33) / x.numel(),
    "moves": lambda x: torch.cat([pad(x.T, (2, -1)).flatten()[::3], torch.ones(3), x[0].expand(2, -1).flatten()]),
    "picks": lambda x: x.index_select(1, torch.arange(50) ** 2 % x.shape[1]).unfold(1, 3, 2) * 2,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 32), (2, 7), (5, 65), (33, 4)])
def test_a_replay_gives_what_the_function_does(name, shape):
    def function(row):
        return [FUNCTIONS[name](row.view(shape)).reshape(1, -1)]

    rows = torch.randn(3, shape[0] * shape[1]).clamp(-4, 4)
    (found,) = recorded(function, rows.shape[1])(rows.numpy())
    expected = torch.cat([function(row)[0] for row in rows])
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=3e-5)


def test_what_cannot_be_replayed_is_refused():
    with pytest.raises(NotImplementedError, match="sin"):
        recorded(lambda x: [x.sin()], 4)
    with pytest.raises(RuntimeError, match="may branch"):
        recorded(lambda x: [x + 1 if x.numpy().any() else x + 2], 4)
