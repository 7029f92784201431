"""Muon for the inner layers, and Adam for the rest."""

import torch

# With less decay the residual steps come to amplify, and learning stalls.
MOMENTUM, DECAY = 0.95, 0.1
# The last layers hold small numbers, which a full step of Adam would swamp.
ADAM_SHARE, LAST_SHARE = 0.25, 0.05


def _orthogonal(matrix):
    """Near the orthogonal factor of `matrix`, by five Newton-Schulz steps."""
    x = matrix.flatten(0, -2)
    tall = x.shape[0] > x.shape[1]
    x = (x.T if tall else x) / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return (x.T if tall else x).reshape(matrix.shape)


class Optimiser:
    def __init__(self, weights, inner):
        """`inner` is the names that Muon takes."""
        self.weights = dict(weights.items())
        self.momenta = {n: torch.zeros_like(w) for n, w in self.weights.items() if n in inner}
        groups = [
            {"params": [weight], "share": LAST_SHARE if name.startswith("last") else ADAM_SHARE}
            for name, weight in self.weights.items()
            if name not in self.momenta
        ]
        self.adam = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)

    def step(self, loss, rate):
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(self.weights.values(), 1.0).isfinite():
            for group in self.adam.param_groups:
                group["lr"] = group["share"] * rate
            self.adam.step()
            with torch.no_grad():
                for name, momentum in self.momenta.items():
                    weight = self.weights[name]
                    ahead = weight.grad + MOMENTUM * momentum.mul_(MOMENTUM).add_(weight.grad)
                    weight.mul_(1 - DECAY * rate).sub_(_orthogonal(ahead), alpha=rate)
        for weight in self.weights.values():
            weight.grad = None

    def state(self):
        return {"weights": self.weights, "momenta": self.momenta, "adam": self.adam.state_dict()}

    def restore(self, state):
        with torch.no_grad():
            for name, weight in self.weights.items():
                weight.copy_(state["weights"][name])
        self.momenta = state["momenta"]
        self.adam.load_state_dict(state["adam"])
