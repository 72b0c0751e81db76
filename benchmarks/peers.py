"""Times one peer on one core, in the peers' own environment: python -m benchmarks.peers NAME REPEATS"""

import json
import os
import sys
from importlib.metadata import version

import numpy as np

from benchmarks.workloads import AIR_PHOTONS, CONE, FAN, WHOLE, Contender, Workload, measure, measure_tuned


def rtk(work: Workload) -> Contender:
    import itk

    itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(1)
    image = itk.Image[itk.F, 3]
    geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle in work.degrees:
        geometry.AddProjection(work.source_to_axis, work.source_to_detector, float(angle))
    volume = (work.width, work.slices, work.width), [work.voxel] * 3  # RTK turns about y
    frames = (work.views, work.rows, work.columns), [work.pixel, work.pixel, 1.0]

    def centred(array: np.ndarray, spacing: list[float]) -> object:
        view = itk.image_view_from_array(array)
        view.SetSpacing(spacing)
        view.SetOrigin(
            [-(count - 1) * step / 2 for count, step in zip(array.shape[::-1], spacing, strict=True)]
        )
        return view

    def operator(kind: type, source: tuple, target: tuple) -> object:
        def apply(array: np.ndarray) -> np.ndarray:
            zeros, step = np.zeros(target[0], np.float32), kind.New()
            inputs = centred(zeros, target[1]), centred(array, source[1])
            for index, given in enumerate(inputs):
                step.SetInput(index, given)
            step.SetGeometry(geometry)
            step.Update()
            return itk.array_from_image(step.GetOutput())

        return apply

    return Contender(
        forward=operator(itk.RTK.JosephForwardProjectionImageFilter[image, image], volume, frames),
        back=operator(itk.RTK.JosephBackProjectionImageFilter[image, image], frames, volume),
        fdk=operator(itk.RTK.FDKConeBeamReconstructionFilter[image], frames, volume),
        axes=(1, 0, 2),
    )


def _mbirtorch_model(work: Workload) -> object:
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    import torch
    from mbirtorch import ConeBeamModel

    torch.set_num_threads(1)
    model = ConeBeamModel(
        (work.views, work.rows, work.columns),
        np.radians(work.degrees).astype(np.float32),
        source_detector_dist=work.source_to_detector,
        source_iso_dist=work.source_to_axis,
    )
    model.set_params(delta_det_channel=work.pixel, delta_det_row=work.pixel, verbose=0)
    model.set_params(recon_shape=(work.width, work.width, work.slices), delta_voxel=work.voxel)
    return model


def mbirtorch_whole(repeats: int) -> dict[str, dict[str, float]]:
    """Time mbirtorch with transmission weights. A step of smoothing lowers its sharpness by 1."""
    model = _mbirtorch_model(WHOLE)

    def solve(counts: np.ndarray, steps: int, iterations: int = 15) -> np.ndarray:
        model.set_params(sharpness=1 - steps)
        transmission = counts / AIR_PHOTONS
        options = {"logfile_path": None, "print_logs": False, "rng": np.random.default_rng(0)}
        volume, _ = model.recon(-np.log(transmission), transmission, max_iterations=iterations, **options)
        return np.asarray(volume).transpose(2, 0, 1)

    return measure_tuned(solve, repeats)


def mbirtorch(work: Workload) -> Contender:
    model = _mbirtorch_model(work)
    return Contender(
        lambda x: np.asarray(model.forward_project(x)),
        lambda y: np.asarray(model.back_project(y)),
        axes=(1, 2, 0),
    )


def astra_line(work: Workload) -> Contender:
    import astra

    half, beyond = work.width * work.voxel / 2, work.source_to_detector - work.source_to_axis
    volume = astra.create_vol_geom(work.width, work.width, -half, half, -half, half)
    detector = astra.create_proj_geom(
        "fanflat", work.pixel, work.columns, np.radians(work.degrees), work.source_to_axis, beyond
    )
    projector = astra.create_projector("line_fanflat", detector, volume)

    def run(function: object, array: np.ndarray) -> np.ndarray:
        handle, result = function(array, projector)
        astra.data2d.delete(handle)
        return result

    return Contender(
        lambda x: run(astra.create_sino, x[0])[:, None],
        lambda y: run(astra.create_backprojection, y[:, 0])[None],
    )


PEERS = {"itk-rtk": (rtk, CONE), "mbirtorch": (mbirtorch, CONE), "astra-toolbox": (astra_line, FAN)}

if __name__ == "__main__":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    name, repeats = sys.argv[1], int(sys.argv[2])
    if name == "mbirtorch-whole":
        print(json.dumps(mbirtorch_whole(repeats)))
    else:
        make, workload = PEERS[name]
        print(json.dumps({**measure(make(workload), workload, repeats), "version": version(name)}))
