"""Trains the network on noisy blocks alone, by "recorrupted to recorrupted" (Pang, Zheng, Quan and Ji, 2021).

Let x be a block and n a fresh draw of its noise. The noise of x + a n is independent of that of x - n / a, so
a network that predicts the one from the other can learn only the object. Its steps are those of Muon (Jordan
and others, 2024), which orthogonalises each layer's momentum, and learns far sooner here than Adam.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cbct_mbir.recon.learned.denoiser import Denoiser
from cbct_mbir.recon.learned.filters import (
    BAND_REACH,
    KERNEL_REACH,
    convolved,
    kernel_for,
    margins_for,
    power_table,
    with_bands,
)
from cbct_mbir.recon.learned.network import INPUTS, WIDTH, Network, inner_part
from cbct_mbir.recon.learned.samples import Sample
from cbct_mbir.runtime.arrays import Doubles, Floats, as_floats
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import map_items

SEED = 0
# a above. With less, the inputs are more like the volume's, but the targets are noisier, and any noise that
# the model lacks is learnt as detail.
ADDED_NOISE = 0.8
VOLUME_CROP, IMAGE_CROP = (12, 12, 12), (1, 24, 24)  # many small steps learn more than a few large ones
CROPS_A_STEP = 2  # each with both signs of its noise, which steadies the gradient
# Each voxel is seen about so often, within these numbers of steps. Seen more, its own noise would be learnt.
PASSES, FEWEST_STEPS, MOST_STEPS = 16, 200, 2400
WARM_UP_STEPS, DECAY_SHARE = 20, 0.75  # the rates rise over these steps, and fall over this share of all
MUON_RATE, ADAM_RATE = 0.01, 0.002
OUTPUT_UNIT = 6.0  # in standard deviations of the linear estimate's noise
CLEAR_POWER = 6  # the Wiener gain to this power passes what has over eight times the power of its noise
SCALE_PERCENTILE = 95  # two standard deviations, unless there is metal
TINY = 1e-12  # per mm; it stands in for the scale of an empty or noise-free volume


@dataclass(frozen=True)
class _Examples:
    """A block's inputs, with its target as a last channel, and what each draw of noise adds to them."""

    values: Floats
    draws: list[Floats]

    def crops(self, rng: np.random.Generator) -> list[Floats]:
        """A random crop in a random orientation, with each sign of a draw of noise."""
        is_flat = len(self.values) == 1
        shape = IMAGE_CROP if is_flat else VOLUME_CROP
        starts, others = rng.integers(np.subtract(self.values.shape[:3], shape) + 1, size=(2, 3))
        place = [slice(start, start + length) for start, length in zip(starts, shape, strict=True)]
        values, draw = self.values[*place], self.draws[rng.integers(len(self.draws))]
        if not is_flat:  # noise changes slowly with height, so any height gives a further draw
            place[2], draw = slice(others[2], others[2] + shape[2]), draw[:, :, :: rng.choice([-1, 1])]
        pair = np.flip(np.stack([values, draw[*place]]), tuple(1 + np.flatnonzero(rng.random(3) < 0.5)))
        values, noise = pair.swapaxes(1 + is_flat, 2 + is_flat) if rng.random() < 0.5 else pair
        return [np.ascontiguousarray(values + noise), np.ascontiguousarray(values - noise)]


class _Optimiser:
    """Muon for the convolutions, and Adam for the biases and the head."""

    def __init__(self, parameters: Sequence[Floats]) -> None:
        self.parameters, self.steps = parameters, 0
        self.means, self.squares = ([np.zeros_like(each) for each in parameters] for _ in range(2))

    def step(self, gradients: Sequence[Floats], pace: float) -> None:
        """Move the parameters in place, at this share of the full rates."""
        self.steps += 1
        for values, gradient, mean, square in zip(
            self.parameters, gradients, self.means, self.squares, strict=True
        ):
            mean += 0.1 * (gradient - mean)
            if values.ndim == 1:
                square += 0.01 * (gradient**2 - square)
                values -= pace * ADAM_RATE * mean / (np.sqrt(square / (1 - 0.99**self.steps)) + 1e-12)
                continue
            ahead = (0.1 * gradient + 0.9 * mean).reshape(-1, WIDTH).astype(float)
            powers, directions = np.linalg.eigh(ahead.T @ ahead)
            whitening = directions / np.sqrt(np.abs(powers) + 1e-4 * powers[-1] + 1e-30) @ directions.T
            values -= (pace * MUON_RATE * ahead @ whitening).reshape(values.shape)


def _fit(network: Network, examples: Sequence[_Examples], rng: np.random.Generator) -> None:
    """Train the network in place. Gradients are summed in a fixed order, so threads change nothing."""

    def gradients(crop: Floats) -> list[Floats]:
        inputs = np.ascontiguousarray(crop[..., :INPUTS])
        # A crop with metal would otherwise outweigh hundreds of others.
        weight = np.float32(1 / max(float(np.mean(inputs**2)) / 4, 1))
        return [weight * each for each in network.loss(inputs, crop[..., INPUTS])[1]]

    voxels = sum(each.values[..., 0].size for each in examples)
    crop = np.prod(IMAGE_CROP if len(examples[0].values) == 1 else VOLUME_CROP)
    steps = int(np.clip(PASSES * voxels // (CROPS_A_STEP * crop), FEWEST_STEPS, MOST_STEPS))
    optimiser = _Optimiser(network.parameters)
    with Progress("Training steps", steps) as progress:
        for step in range(steps):
            chosen = rng.integers(len(examples), size=CROPS_A_STEP)
            parts = map_items(gradients, [crop for index in chosen for crop in examples[index].crops(rng)])
            pace = min((step + 1) / WARM_UP_STEPS, (1 - step / steps) / DECAY_SHARE, 1)
            optimiser.step([np.sum(each, axis=0) for each in zip(*parts, strict=True)], pace)
            progress.advance()


def _channels(block: Floats, margins: tuple[int, ...], wiener: Floats) -> Floats:
    """The Wiener estimate and its bands, then the block itself, as channels, without the block's margins.

    A block that is thinner than a crop is mirrored, as it is when the network is applied.
    """
    crop = IMAGE_CROP if len(wiener) == 1 else VOLUME_CROP
    lacking = np.maximum(np.subtract(crop, inner_part(block, margins).shape) + 1, 0) // 2
    reach = margins_for(wiener.shape, KERNEL_REACH + BAND_REACH)
    padded = np.pad(block, np.add(lacking, reach)[:, None], "symmetric")
    channels = [with_bands(convolved(padded, wiener)), inner_part(padded, reach)[..., None]]
    return np.concatenate([inner_part(each, margins) for each in channels], axis=-1)


def wiener_gains(samples: Sequence[Sample]) -> Doubles:
    """The object's share of the samples' power, by ring and axial bin."""
    is_flat = len(samples[0].volume) == 1
    total, noise = power_table(s.volume for s in samples), power_table(s.draws[0] for s in samples)
    # Neighbouring bins are pooled, which also fills those that a small block leaves empty.
    is_filled, width = total > 1e-50, (0.7, 0 if is_flat else 0.7)
    pooled, counts = (
        ndimage.gaussian_filter(each * is_filled, width, mode="nearest")
        for each in (np.clip(1 - noise / total, 0, 1), 1.0)
    )
    return np.asarray(pooled / np.maximum(counts, 1e-9))[:, : 1 if is_flat else None]


def train(samples: Sequence[Sample], gains: Doubles) -> Denoiser:
    """Fit a denoiser to these samples and their `wiener_gains`. The same samples give the same denoiser."""
    rng, is_flat = np.random.default_rng(SEED), len(samples[0].volume) == 1
    network, wiener = Network.untrained(rng, is_flat=is_flat), kernel_for(gains, is_flat=is_flat)
    examples = []
    for sample in samples:
        values, *draws = (
            _channels(block, sample.margins, wiener) for block in (sample.volume, *sample.draws)
        )
        examples.append(_Examples(values, draws))
    inputs = np.concatenate([each.values.reshape(-1, INPUTS + 1)[::7, :INPUTS] for each in examples])
    offsets = as_floats(np.median(inputs, axis=0) * (np.arange(INPUTS) == 0))
    scales = as_floats(np.percentile(np.abs(inputs - offsets), SCALE_PERCENTILE, axis=0) / 2 + TINY)
    unit = OUTPUT_UNIT * float(np.median([each.draws[0][..., 0].std() for each in examples])) + TINY
    for each in examples:
        # The target is what the noisier linear estimate lacks of x - n / a.
        for draw in each.draws:
            draw[..., INPUTS] /= -(ADDED_NOISE**2)
            draw *= ADDED_NOISE
        for channels in (each.values, *each.draws):
            channels[..., INPUTS] -= channels[..., 0]
            channels /= np.append(scales, np.float32(unit))
        each.values[..., :INPUTS] -= offsets / scales
    _fit(network, examples, rng)
    return Denoiser(
        network=network,
        wiener=wiener,
        clear=kernel_for(gains**CLEAR_POWER, is_flat=is_flat),
        offsets=offsets,
        scales=scales,
        unit=unit,
        most_removed=max(float(np.abs(draw).max()) for sample in samples for draw in sample.draws),
    )
