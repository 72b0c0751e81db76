"""A simulated scan, or a stack of calibration frames, made a few views at a time."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.filters import source_blur
from cbct_mbir.physics.scatter import Cells, ScatterKernel, ScatterModel, ratio_views, usual_width_mm
from cbct_mbir.physics.spectrum import Spectrum
from cbct_mbir.projector import Backend
from cbct_mbir.recon.support.field_of_view import requested_grid
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import fill
from cbct_mbir.settings import Config, GeometrySettings, ScanSettings, SimulationSettings
from cbct_mbir.settings.geometry import AngleSteps
from cbct_mbir.settings.simulation import Shape
from cbct_mbir.simulate.detection import Detector
from cbct_mbir.simulate.phantom import Phantom
from cbct_mbir.simulate.sourcelets import CENTRE, Sourcelet, sourcelets
from cbct_mbir.simulate.targets import edge_image, pinhole_image

DEFAULT_VIEWS, DEFAULT_FRAMES = 360, 32  # of a scan, and of a calibration stack


def _angles(config: Config, settings: SimulationSettings) -> tuple[float, ...]:
    given = config.geometry.angles_deg
    if settings.acquisition != "scan":
        return (0.0,) * (settings.views or DEFAULT_FRAMES)
    if isinstance(given, tuple):
        if settings.views not in (None, len(given)):
            raise InputError(
                f"simulation.views is {settings.views}, but geometry.angles_deg lists {len(given)}."
            )
        return given
    views = settings.views or config.geometry.listed_views
    steps = given or AngleSteps(step=360 / (views or DEFAULT_VIEWS))
    return tuple(steps.start + steps.step * view for view in range(views or steps.views_in_a_turn))


def _geometry(config: Config, settings: SimulationSettings) -> GeometrySettings:
    """The geometry without its angles, which the frames carry."""
    geometry = config.geometry.model_copy(update={"angles_deg": None})
    return geometry if settings.acquisition == "scan" else geometry.standing_still(settings.detector_shape)


def simulated_scanner(config: Config, settings: SimulationSettings) -> Scanner:
    """The scanner that makes a simulation's frames."""
    if set(config.geometry.auto_keys) - {"direction"} or config.geometry.tilt_deg != 0:
        raise InputError(
            "A simulation takes numbers, and not auto, for geometry.axis_column and its like, and an "
            "untilted detector unless geometry.vectors tilt it."
        )
    angles = _angles(config, settings)
    return _geometry(config, settings).scanner((len(angles), *settings.detector_shape), np.array(angles))


class Acquisition:
    """A simulated acquisition: the scanner, phantom and detector that a config describes.

    The attribute `config` describes the frames that it makes, and is stored with them.
    """

    def __init__(self, config: Config, shapes: Sequence[Shape], backend: Backend) -> None:
        self.settings = settings = config.simulation or SimulationSettings()
        self.scanner = simulated_scanner(config, settings)
        self.blur, self.backend = Blur.of(config.system, self.scanner), backend
        self.detector = Detector(self.scanner, self.blur, settings)
        self.grid = requested_grid(self.scanner, config.volume)
        is_scan = settings.acquisition == "scan"
        self.phantom = Phantom(shapes, self.scanner, self.grid, settings.oversampling) if is_scan else None

        gain = config.system.photons_per_count or 1.0
        # With this stored beside the frames, `reconstruct` needs nothing more.
        self.config = config.model_copy(
            update={
                "geometry": _geometry(config, settings).model_copy(update={"direction": "as-given"}),
                "scan": ScanSettings(air_level=settings.detected_photons / gain),
                "system": config.system.model_copy(update={"photons_per_count": gain}),
                "simulation": settings,
            }
        )

    def truth(self) -> tuple[Floats, Grid] | None:
        """The phantom averaged over each voxel, with its grid. Calibration frames have none."""
        return (self.phantom.truth(), self.grid) if self.phantom else None

    def chunks(self) -> Iterator[Floats]:
        """Yield the frames in counts, a few views at a time."""
        with Progress("Simulated views", self.scanner.views) as progress:
            for views in own_chunks(self.scanner.frames_shape):
                mean, arriving = self._scan(self.phantom, views) if self.phantom else self._still(views)
                yield self.detector.counts(mean, arriving, views.start)
                progress.advance(len(mean))

    def _transmission(self, phantom: Phantom, views: slice, spot: Sourcelet) -> Floats:
        """The phantom's transmission from one point of the focal spot."""
        if self.settings.spectrum is None or not phantom.shapes:
            frames = phantom.line_integrals(views, self.backend, spot=spot)
            return fill(frames, lambda part: np.exp(-frames[part]))
        spectrum, materials = Spectrum(self.settings.spectrum), sorted({s.material for s in phantom.shapes})
        integrals = {name: phantom.line_integrals(views, self.backend, name, spot) for name in materials}
        return fill(
            integrals[materials[0]],
            lambda part: spectrum.transmission({name: each[part] for name, each in integrals.items()}),
        )

    def _primary(self, phantom: Phantom, views: slice) -> Floats:
        """The phantom's transmission without scatter, blurred by the focal spot."""
        blur = source_blur(self.scanner, self.blur)  # it also refuses an anode that shades the detector
        if self.blur.system.extended_source:
            points = sourcelets(self.scanner, self.blur)
            # Summing what is lost keeps air at exactly 1.
            lost = sum(
                spot.share * (1.0 - self._transmission(phantom, views, spot).astype(float)) for spot in points
            )
            return as_floats(np.maximum(1 - lost, 0))
        frames = self._transmission(phantom, views, CENTRE)
        return fill(frames, lambda part: blur.forward(frames[part]))

    @cached_property
    def _scatter(self) -> ScatterModel:
        assert self.phantom
        cells, phantom = Cells(self.scanner), self.phantom
        views = ratio_views(self.scanner.views).tolist()
        primary = np.concatenate(
            [cells.means(self._primary(phantom, slice(view, view + 1))) for view in views]
        )
        kernel = ScatterKernel(cells, self.settings.scatter_fwhm_mm or usual_width_mm(self.scanner))
        return ScatterModel.adding(kernel, primary, self.settings.scatter)

    def _scan(self, phantom: Phantom, views: slice) -> tuple[Floats, Floats]:
        arriving = self._primary(phantom, views)
        if self.settings.scatter:
            kernel = self._scatter.kernel
            arriving += kernel.at_pixels(self._scatter.sources_of(kernel.cells.means(arriving)))
        arriving *= np.float32(self.settings.detected_photons)
        blurred = fill(
            np.empty_like(arriving), lambda part: self.detector.scintillator.forward(arriving[part])
        )
        return blurred, arriving

    def _still(self, views: slice) -> tuple[Floats, Floats]:
        settings = self.settings
        if settings.acquisition == "edge":
            transfer = self.blur.total if settings.edge.place == "axis" else self.blur.detector
            image = edge_image(self.scanner, transfer, settings.edge)
        elif settings.acquisition == "pinhole":
            image = pinhole_image(self.scanner, self.blur, settings.pinhole_magnification)
        else:
            image = np.full(self.scanner.shape, float(settings.acquisition == "air"))
        mean = np.broadcast_to(
            (settings.detected_photons * image).astype(np.float32), (views.stop - views.start, *image.shape)
        )
        return mean, mean
