"""Learned FDK: the network's training or its check, and then any part of the volume."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Backend
from cbct_mbir.projector.warp import is_upright
from cbct_mbir.recon.analytic.fdk import fdk
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.shadow import sample_profiles
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import integral_reader, restored
from cbct_mbir.recon.learned.denoiser import Denoiser
from cbct_mbir.recon.learned.places import training_places
from cbct_mbir.recon.learned.samples import laid_out, take_samples, with_measured_noise
from cbct_mbir.recon.learned.sizes import context_of, reach_of
from cbct_mbir.recon.learned.training import train, wiener_gains
from cbct_mbir.recon.support.field_of_view import rows_for_fdk, rows_seeing
from cbct_mbir.recon.tuning.strength import rounded
from cbct_mbir.recon.tuning.wiener import WeakFilter, design_for_network
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.threads import within
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan
from cbct_mbir.settings.reconstruction import TrainedNetwork

log = logging.getLogger(__name__)

T = TypeVar("T")

LIKE_NOISE, LIKE_VOXELS = 1.4, 1.05  # the factors within which another scan's network suits this one
# The prior image's weight, over Huber's beta, where FDK has no streaks. It falls in inverse proportion to the
# image's error, in which the streaks count so many times, since the network takes only noise away.
FULL_PRIOR_WEIGHT, STREAK_FACTOR = 3.0, 5.0
# Streaks of half the views with this many times the noise's power mislead the network. At twice that, the
# prior image has no weight at all.
STREAKY = 6.0


def _truncation(scan: Scan, design: WeakFilter, visible: Grid, ranks: Communicator) -> Truncation:
    rows = rows_seeing(scan.scanner, context_of(scan.scanner, visible), scan.scanner.field_radius_mm)
    seen = restored(scan, design.restoration, rows)
    return Truncation.measure(seen.scanner, sample_profiles(seen.scanner, integral_reader(seen), ranks))


def _trained(scan: Scan, visible: Grid) -> TrainedNetwork:
    design, places = design_for_network(scan, visible.voxel_mm), training_places(scan, visible)
    log.info("Training the network on this scan, with noise drawn from its model.")
    truncation = _truncation(scan, design, visible, SINGLE_PROCESS)
    samples = take_samples(scan, design.restoration, truncation, design.frame_noise, places)
    samples, halves, noise = with_measured_noise(samples)
    gains = wiener_gains(samples)
    return TrainedNetwork(
        fan_beam=scan.scanner.is_fan_beam,
        voxel_mm=visible.voxel_mm,
        wiener_beta=design.beta,
        noise_per_mm=rounded(design.noise_per_mm),
        streaks=rounded(max(np.sum(halves * gains**2) / max(np.sum(noise * gains**2), 1e-60) - 1, 0)),
        packed=train(samples, gains).packed(),
    )


def _check_suits(network: TrainedNetwork, scan: Scan, visible: Grid) -> None:
    """Refuse a network that cannot serve this scan, and warn of one that was trained on an unlike scan."""
    if network.fan_beam != scan.scanner.is_fan_beam:
        kinds = ("cone", "fan") if scan.scanner.is_fan_beam else ("fan", "cone")
        raise InputError(
            "reconstruction.network was trained on a {}-beam scan, and this is a {}-beam one. Leave it "
            "out, to train another.".format(*kinds)
        )
    noise = design_for_network(scan, visible.voxel_mm, network.wiener_beta).noise_per_mm
    advice = "Leave it out, to train one for this scan."
    if np.abs(np.log(np.divide(visible.voxel_mm, network.voxel_mm))).max() > math.log(LIKE_VOXELS):
        sizes = (" x ".join(f"{size:.4g}" for size in each.voxel_mm) for each in (network, visible))
        warn("reconstruction.network was trained on voxels of %s mm, and these are %s mm. %s", *sizes, advice)
    elif not network.noise_per_mm / LIKE_NOISE <= noise <= network.noise_per_mm * LIKE_NOISE:
        warn(
            "reconstruction.network was trained at a noise of %.2g per mm, and this scan has %.2g. "
            "It will %s. %s",
            *(network.noise_per_mm, noise, "leave noise" if noise > network.noise_per_mm else "fade detail"),
            advice,
        )


def with_network(scan: Scan, visible: Grid, ranks: Communicator = SINGLE_PROCESS) -> Scan:
    """The scan with `reconstruction.network` trained and a solve's `prior_weight` chosen, unless given."""
    settings = scan.config.reconstruction
    if scan.deblurred and (scan.blur or scan.config.deblur.method == "wiener"):
        raise InputError("The learned methods do their own deblurring. Give them the scan before `deblur`.")
    if network := settings.network:
        _check_suits(network, scan, visible)
    else:
        network = ranks.from_root(lambda: _trained(scan, visible))
    scan = scan.with_settings("reconstruction", network=network)
    cause = (
        "This scan has too few views for its dose and detail, and the network would take streaks for detail"
    )
    if not settings.is_iterative:
        if network.streaks > STREAKY:
            warn("%s. reconstruction.penalty huber, with a solve, removes them.", cause)
        return scan
    if settings.prior_weight is not None:
        return scan
    trust = float(np.clip(2 - network.streaks / STREAKY, 0, 1))
    weight = rounded(trust * FULL_PRIOR_WEIGHT / (1 + STREAK_FACTOR * network.streaks))
    if network.streaks > STREAKY:
        log.info("%s. So it yields to Huber's penalty: reconstruction.prior_weight is %g.", cause, weight)
    else:
        log.info("reconstruction.prior_weight is %g, by how far noise outweighs streaks.", weight)
    return scan.with_settings("reconstruction", prior_weight=weight)


def _fetched(volume: Floats, count: int, wanted: list[slice], ranks: Communicator) -> Floats:
    """This rank's `wanted` planes of a volume whose `count` planes are divided over the ranks."""
    if ranks.size == 1:
        return volume
    held, mine = ranks.parts(count), wanted[ranks.rank]
    planes = np.empty((mine.stop - mine.start, *volume.shape[1:]), np.float32)
    outgoing = {rank: volume[within(part, held[ranks.rank])] for rank, part in enumerate(wanted)}
    incoming = {rank: planes[within(part, mine)] for rank, part in enumerate(held)}
    incoming.pop(ranks.rank)[...] = outgoing.pop(ranks.rank)
    ranks.exchange(
        *({rank: each for rank, each in side.items() if each.size} for side in (outgoing, incoming))
    )
    return planes


@dataclass(frozen=True, kw_only=True)
class LearnedFdk:
    """Makes any box of the learned volume. Each has its whole context, so boxes meet with no seam."""

    scan: Scan
    design: WeakFilter
    truncation: Truncation
    denoiser: Denoiser
    backend: Backend
    ranks: Communicator

    @classmethod
    def of(cls, scan: Scan, visible: Grid, backend: Backend, ranks: Communicator) -> Self:
        """Prepare for a scan that `with_network` returned."""
        network = scan.config.reconstruction.network
        assert network
        design = design_for_network(scan, visible.voxel_mm, network.wiener_beta)
        return cls(
            scan=scan,
            design=design,
            truncation=_truncation(scan, design, visible, ranks),
            denoiser=Denoiser.unpacked(network.packed, is_flat=network.fan_beam),
            backend=backend,
            ranks=ranks,
        )

    def _deblurred(self, grid: Grid, radius_mm: float) -> tuple[Floats, Grid]:
        """The network's input for this grid: this rank's planes of the deblurred FDK, on a larger grid."""
        scanner, context = self.scan.scanner, context_of(self.scan.scanner, grid)
        # A tilted frame is weighted by its middle row, so all slabs take the same rows.
        rows = rows_for_fdk(scanner, context, radius_mm) if is_upright(scanner) else slice(None)
        seen = restored(self.scan, self.design.restoration, rows)
        ramp = RampFilter(seen.scanner, self.truncation, "ramp")
        bundles = self.scan.config.reconstruction.bundle_views
        volume = fdk(
            ramp, integral_reader(seen), context, radius_mm, self.backend, self.ranks, bundle_views=bundles
        )
        return volume, context

    def _padded(self, volume: Floats, context: Grid, grid: Grid) -> Floats:
        """This rank's planes of the grid with all that the denoiser reaches, mirrored past the context."""
        (along_y, *rest), ranks = context.place_of(grid), self.ranks
        reach, count = reach_of(self.scan.scanner), context.shape[1]
        parts = [
            slice(along_y.start + part.start, along_y.start + part.stop)
            for part in ranks.parts(grid.shape[1])
        ]
        wanted = [slice(max(part.start - reach[1], 0), min(part.stop + reach[1], count)) for part in parts]
        volume, first = _fetched(volume, count, wanted, ranks), wanted[ranks.rank].start
        own = slice(parts[ranks.rank].start - first, parts[ranks.rank].stop - first)
        widths = [
            (margin - part.start, margin - (length - part.stop))
            for margin, part, length in zip((*reach[1:], reach[0]), (own, *rest), volume.shape, strict=True)
        ]
        return np.pad(volume, widths, "symmetric")

    def volume(
        self, grid: Grid, radius_mm: float, look: Callable[[Floats, Grid], T], *, skips_corners: bool = False
    ) -> tuple[Floats, T]:
        """This rank's planes of the learned volume, and what `look` makes of the network's input.

        With `skips_corners`, the voxels beyond the radius are of no use, which saves their time.
        """
        volume, context = self._deblurred(grid, radius_mm)
        seen, volume = look(volume, context), self._padded(volume, context, grid)
        own, is_flat = self.ranks.own_part(grid.shape[1]), self.denoiser.is_flat
        if own.start == own.stop:
            return np.zeros((0, *grid.native_shape[1:]), np.float32), seen
        wanted = (grid.radii_mm() <= radius_mm)[own] if skips_corners and not is_flat else None
        volume = self.denoiser(laid_out(volume, is_flat), self.backend, wanted)
        return volume[0, :, :, None] if is_flat else volume, seen
