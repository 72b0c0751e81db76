"""Pictures for `characterize`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from cbct_mbir.estimate.blur.noise_in_air import NoiseEstimate
from cbct_mbir.estimate.geometry.axis_search import Alignment
from cbct_mbir.geometry import Grid
from cbct_mbir.physics.blur import gaussian
from cbct_mbir.plots.style import grey_window, plain, saved_figure, show_slice
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.test_objects.edge import EdgeResponse
from cbct_mbir.test_objects.phantom import Insert, Scale
from cbct_mbir.test_objects.spot import Pinhole, SpotProfile

AT_SOURCE = "frequency at the source, 1/mm"


def draw_detector_mtf(axes: Axes, frequency: Array, mtf: Array, fitted: Array, fwhm_mm: float) -> None:
    """The measured MTF and its Gaussian fit."""
    axes.plot(frequency, mtf, label="measured")
    axes.plot(frequency, fitted, "--", label=f"Gaussian of {fwhm_mm:.3g} mm times sinc")
    axes.set(xlabel="frequency, 1/mm", ylabel="presampled MTF", ylim=(0, 1.05))
    axes.legend()
    axes.grid()


def draw_spot_profiles(axes: Axes, profiles: Mapping[str, SpotProfile], *, with_fits: bool = True) -> None:
    """The source's MTF in each direction, with the Gaussian fit of each main lobe."""
    for name, profile in sorted(profiles.items()):
        frequency = profile.frequency_per_mm
        (line,) = axes.plot(frequency, np.abs(profile.transfer), label=name)
        if with_fits and name != "diagonal":
            fwhm = profile.main_lobe_fit[0]
            axes.plot(
                frequency,
                gaussian(frequency, fwhm),
                "--",
                color=line.get_color(),
                label=f"Gaussian of {fwhm:.3g} mm",
            )
    axes.set(xlabel=AT_SOURCE, ylabel="source MTF", ylim=(0, 1.05))
    axes.legend()
    axes.grid()


def draw_spot(axes: Axes, image: Array, pixel_mm: tuple[float, float]) -> None:
    """The focal spot, to scale at the source."""
    height, width = np.multiply(image.shape, pixel_mm) / 2
    axes.imshow(image, "gray", extent=(-width, width, -height, height))
    axes.set(xlabel="transaxial, mm at the source", ylabel="axial, mm")


def draw_spot_mtf(axes: Axes, mtf_2d: Array, highest: float) -> None:
    """The focal spot's 2D MTF, up to the `highest` frequency."""
    axes.imshow(mtf_2d, vmin=0, vmax=1, extent=(-highest, highest, -highest, highest))
    axes.set(xlabel=f"transaxial {AT_SOURCE}", ylabel="axial frequency, 1/mm")


def plot_detector(path: Path, edge: EdgeResponse, fitted: Array, fwhm_mm: float, title: str) -> None:
    """An edge's profile, and the MTF from it."""
    with saved_figure(path, figsize=(10, 4)) as figure:
        profile, mtf = figure.subplots(1, 2)
        profile.plot(edge.distance_mm, edge.profile)
        reach = min(edge.distance_mm[-1], 5 * (fwhm_mm + edge.pixel_mm[1]))
        profile.set(xlabel="distance from the edge, mm", ylabel="edge response", xlim=(-reach, reach))
        profile.grid()
        draw_detector_mtf(mtf, edge.frequency_per_mm, edge.mtf, fitted, fwhm_mm)
        figure.suptitle(plain(title))


def plot_source(path: Path, profiles: Mapping[str, SpotProfile], title: str) -> None:
    """The source's MTF, as edges at the axis show it."""
    with saved_figure(path, figsize=(6, 4.2)) as figure:
        draw_spot_profiles(figure.subplots(), profiles)
        figure.suptitle(plain(title))


def plot_pinhole(path: Path, pinhole: Pinhole, title: str) -> None:
    """The focal spot, its 2D MTF and three profiles of that."""
    with saved_figure(path, figsize=(13, 4.2)) as figure:
        image, plane, lines = figure.subplots(1, 3)
        draw_spot(image, pinhole.image, pinhole.pixel_mm)
        draw_spot_mtf(plane, pinhole.mtf_2d, pinhole.frequency_per_mm[-1])
        draw_spot_profiles(lines, pinhole.profiles)
        figure.suptitle(plain(title))


def draw_noise_power(axes: Axes, noise: NoiseEstimate, pixel_mm: tuple[float, float]) -> None:
    """The noise power in air against radial frequency, and the model that was fitted to it."""
    fy, fx = (np.fft.fftfreq(n, pitch) for n, pitch in zip(noise.power.shape, pixel_mm, strict=True))
    radius, gain = np.hypot(fy[:, None], fx).ravel()[1:], noise.photons_per_count
    axes.plot(radius, noise.power.ravel()[1:], ".", markersize=3, label="measured")
    blur = f"Gaussian blur of {noise.blur_fwhm_pixels[1] * pixel_mm[1]:.3g} mm"
    axes.plot(radius, noise.model.ravel()[1:], ".", markersize=1.5, label=blur)
    axes.plot(0, noise.mean / gain, "k*", label=f"{gain:.3g} photons a count")
    axes.set(xlabel="frequency, 1/mm", ylabel="noise power, counts²", ylim=(0, None))
    axes.legend()


def plot_air_noise(path: Path, noise: NoiseEstimate, pixel_mm: tuple[float, float], title: str) -> None:
    """The noise power spectrum in air, as a map and against radial frequency."""
    with saved_figure(path, figsize=(10, 4)) as figure:
        plane, radial = figure.subplots(1, 2)
        top, right = (0.5 / pitch for pitch in pixel_mm)
        power = noise.power.copy()
        power[0, 0] = np.nan  # each tile's mean was taken out
        figure.colorbar(
            plane.imshow(np.fft.fftshift(power), extent=(-right, right, -top, top)), label="counts²"
        )
        plane.set(xlabel="transaxial frequency, 1/mm", ylabel="axial frequency, 1/mm")
        draw_noise_power(radial, noise, pixel_mm)
        figure.suptitle(plain(title))


def draw_alignment(axes: Axes, found: Alignment, axis_column: float) -> None:
    """The mismatch of opposite rays against the axis's place, for both directions of rotation."""
    for mismatch, label in zip(found.mismatch, ("angles as given", "angles reversed"), strict=True):
        axes.semilogy(found.columns, mismatch, label=label)
    axes.axvline(axis_column, color="k", linestyle=":", label=f"axis {axis_column:.2f}")
    axes.set(xlabel="axis_column", ylabel="mismatch of opposite rays")
    axes.legend()


def plot_alignment(path: Path, found: Alignment, axis_column: float, title: str) -> None:
    """Save the plot of `draw_alignment` as a picture of its own."""
    with saved_figure(path, figsize=(7, 4.2)) as figure:
        draw_alignment(figure.subplots(), found, axis_column)
        figure.suptitle(plain(title))


def plot_phantom(
    path: Path,
    image: Array,
    grid: Grid,
    water: Array | None,
    inserts: Sequence[Insert],
    per_mm: Array,
    values: Array,
    scale: Scale,
    units: str,
    title: str,
) -> None:
    """A phantom's slice with the parts that were measured, and their known values beside the fitted scale."""
    with saved_figure(path, figsize=(10.5, 4.4)) as figure:
        section, line = figure.subplots(1, 2)
        shown = show_slice(section, image, grid.bounds_mm(2), grid.bounds_mm(1), grey_window(image))
        figure.colorbar(shown, label="attenuation, 1/mm")
        section.set(xlabel="x, mm", ylabel="y, mm", title="The parts that were measured")
        if water is not None:
            section.contour(grid.centres_mm(2), grid.centres_mm(1), water, [0.5], colors="C1", linewidths=1)
        for (_, y, x), radius, value in inserts:
            section.add_patch(Circle((x, y), radius, fill=False, color="C1"))
            section.annotate(f"{value:g}", (x, y + radius), color="C1", ha="center", va="bottom")
        span = np.array([0, 1.1 * per_mm.max()])
        line.plot(span, scale(span), label="the scale")
        line.plot(per_mm, values, "o", label="known")
        line.set(xlabel="attenuation, 1/mm", ylabel="HU" if units == "hu" else "density, mg/cm³")
        line.legend()
        line.grid()
        figure.suptitle(plain(title))
