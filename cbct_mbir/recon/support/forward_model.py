"""A solve's forward model: projects the unknowns and their fixed surroundings onto the extended detector."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from cbct_mbir.physics.filters import Filter
from cbct_mbir.projector import Backend, Plan, Projector
from cbct_mbir.projector.split import split_projector
from cbct_mbir.recon.measurements import Measurements
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.recon.support.depth_blur import DepthBlur, DepthBlurredProjector
from cbct_mbir.recon.support.extrapolation import ExtendedDetector
from cbct_mbir.recon.support.region import Support
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan


def blurs_by_depth(scan: Scan) -> bool:
    """Whether the scan's solve follows the focal spot's blur from depth to depth."""
    settings = scan.config.reconstruction
    is_modelled = settings.method == "one-stage" and settings.model_blur
    return is_modelled and scan.system.extended_source and scan.blur.has_source


@dataclass(frozen=True, kw_only=True)
class ForwardModel:
    """A x plus the projections that do not depend on x, from this rank's planes to its views."""

    detector: ExtendedDetector
    backend: Backend
    make_projector: Callable[[Plan], Projector]  # for the unknowns
    ranks: Communicator
    projector: Projector
    background: Floats | None  # the projections of the surroundings
    continuation: Floats | None = None  # added to the stand-in rows

    @classmethod
    def of(
        cls, scan: Scan, support: Support, surroundings: Floats | None, backend: Backend, ranks: Communicator
    ) -> Self:
        """Build the model. `surroundings` is the first image outside the working grid, if there is any."""
        scanner = scan.scanner
        extends = scan.config.reconstruction.extend_grid
        detector = ExtendedDetector.around(scanner, support) if extends else ExtendedDetector.none(scanner)
        own_views = detector.scanner.select_views(ranks.own_part(scanner.views))
        plan = Plan(scanner=own_views, grid=support.working, radius_mm=support.radius_mm)
        background = None
        if surroundings is not None and support.surroundings:
            background = split_projector(
                backend.projector, replace(plan, grid=support.surroundings), ranks
            ).forward(surroundings)
        make: Callable[[Plan], Projector] = backend.projector
        if blurs_by_depth(scan):
            radius = min(support.radius_mm, support.working.radius_range_mm[1]) + support.working.voxel_mm[2]
            depth = DepthBlur(detector.scanner, scan.blur, radius)
            make = partial(DepthBlurredProjector, depth=depth, backend=backend)
        return cls(
            detector=detector,
            backend=backend,
            make_projector=make,
            ranks=ranks,
            projector=split_projector(make, plan, ranks),
            background=background,
        )

    def select_views(self, views: Array) -> Self:
        """The model for these views, counted within this rank's."""
        plan = self.projector.plan
        background, continuation = (
            None if each is None else each[views] for each in (self.background, self.continuation)
        )
        projector = split_projector(
            self.make_projector, replace(plan, scanner=plan.scanner.select_views(views)), self.ranks
        )
        return replace(self, projector=projector, background=background, continuation=continuation)

    def project(self, volume: Floats) -> Floats:
        """The line integrals that this volume predicts, as a NumPy array."""
        projections = on_host(self.projector.forward(volume))
        if self.background is not None:
            projections += self.background
        if self.continuation is not None:
            projections[:, self.detector.stand_in_rows] += self.continuation
        return projections

    def continued_from(self, first_image: Floats) -> tuple[Self, Floats]:
        """Return a model whose stand-in rows repeat this image's outermost rows, and its projections."""
        projections = self.project(first_image)
        return replace(self, continuation=self.detector.continue_rows(projections)), projections

    def complete(self, measured: Measurements, projections: Floats) -> Readings:
        """The readings on the extended detector, with the stand-in pixels predicted from `projections`."""
        scan, scanner = measured.scan, self.detector.scanner
        blur = None if scan.deblurred else Filter.of(scanner, scan.blur.total)
        return self.detector.complete(measured.readings, projections, blur)
