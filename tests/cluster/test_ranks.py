import json
import sys

import h5py
import numpy as np
import pytest
import yaml

from tests import oracle, orbits
from tests.builders import relative_error
from tests.polychromatic import EXACT, Ball
from tests.scans import MPIEXEC, run_process, small_job, volume_in


def ranks(count):
    return [MPIEXEC, "-n", count]


@pytest.mark.parametrize(
    ("count", "settings"),
    [
        (2, {}),
        (3, {}),
        (3, {"method": "fdk"}),
        (
            2,
            {
                "method": "one-stage",
                "penalty": "huber",
                "non_negative": True,
                "tolerance": 0,
                "max_iterations": 5,
            },
        ),
    ],
)
def test_ranks_give_the_single_runs_volume(cli, tmp_path, count, settings):
    cli.summary(*small_job(tmp_path, "alone.h5", **settings))
    draws = count == 2 and not settings  # the residual in the picture is gathered from the ranks
    done = run_process(*small_job(tmp_path, **settings), "--json", launcher=ranks(count), draws=draws)
    assert json.loads(done.stdout)["ranks"] == count, done.stderr
    assert done.stderr.count("Back end") == 1
    assert relative_error(volume_in(tmp_path / "volume.h5"), volume_in(tmp_path / "alone.h5")) < 1e-4


def test_ranks_share_a_spot_that_blurs_by_depth_and_two_materials(cli, tmp_path):
    keys = [
        "system.extended_source=true",
        "scan.spectrum={kvp: 60, aluminium_mm: 2}",
        "scan.materials=[fat, bone]",
    ]
    more, settings = [f"--set={key}" for key in keys], {"tolerance": 0, "max_iterations": 3}
    alone = cli.summary(*small_job(tmp_path, "alone.h5", **settings), *more)
    done = run_process(*small_job(tmp_path, **settings), *more, "--json", launcher=ranks(3))
    assert json.loads(done.stdout)["findings"]["effective_kev"] == alone["findings"]["effective_kev"], (
        done.stderr
    )
    assert relative_error(volume_in(tmp_path / "volume.h5"), volume_in(tmp_path / "alone.h5")) < 1e-4


def test_a_failure_on_one_rank_ends_all_with_its_message(tmp_path):

    job = small_job(tmp_path)
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        frames = file["exchange"].pop("data")[()]
        data = file.create_dataset(
            "exchange/data", data=frames, chunks=(1, *frames.shape[1:]), compression="gzip"
        )
        data.id.write_direct_chunk((45, 0, 0), b"damaged")  # a view of rank 1 that is not among the samples
    done = run_process(*job, launcher=ranks(2))
    assert done.returncode == 2
    assert "Rank 1: Error:" in done.stderr
    assert "damaged or incomplete" in done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "volume.h5").exists()


@pytest.mark.parametrize("variable", ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_several_ranks_without_mpi4py_are_refused(cli, tmp_path, monkeypatch, variable):
    monkeypatch.setenv(variable, "4")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert "`mpi` extra" in cli.refusal(*small_job(tmp_path))


def test_ranks_that_mpi_does_not_see_are_refused(tmp_path):
    done = run_process(*small_job(tmp_path), SLURM_STEP_NUM_TASKS="4")
    assert (done.returncode, "started 4 ranks, but MPI sees 1" in done.stderr) == (2, True)


def test_one_process_in_a_step_of_several_tasks_can_run_alone(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert cli.summary(*small_job(tmp_path, method="fdk"), "--no-mpi")["ranks"] == 1


def test_a_plain_command_in_a_batch_script_runs_alone(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert cli.summary(*small_job(tmp_path, method="fdk"))["ranks"] == 1


def test_ranks_find_the_same_hardening_scatter_rings_and_metal(cli, tmp_path):
    ball = Ball(scatter=0.3, bones=((1, -6.5, 0, 0.7, 1.5),))
    response = 1 + 0.01 * np.random.default_rng(0).standard_normal(EXACT.shape)
    oracle.write_scan(tmp_path / "scan.h5", ball.frames * response, EXACT.degrees)
    (tmp_path / "job.yaml").write_text(
        yaml.safe_dump(ball.config(method="one-stage", tolerance=0, max_iterations=4))
    )
    job = ["reconstruct", tmp_path / "scan.h5", "-c", tmp_path / "job.yaml", "--auto", "-o"]
    alone = cli.summary(*job, tmp_path / "alone.h5")
    done = run_process(*job, tmp_path / "shared.h5", "--json", launcher=ranks(3))
    found = {
        key: json.loads(done.stdout)[key] for key in ("beam_hardening", "scatter", "gain_error", "metal")
    }
    assert all(found.values()) and found == {key: alone[key] for key in found}
    assert relative_error(volume_in(tmp_path / "shared.h5"), volume_in(tmp_path / "alone.h5")) < 1e-4
    assert abs(ball.cupping(volume_in(tmp_path / "shared.h5"))) < 0.03


def test_ranks_share_a_helix_whose_detector_wanders(cli, tmp_path):
    vectors = orbits.ORBITS["wandering helix"][0][::3]
    oracle.write_scan(tmp_path / "scan.h5", orbits.frames_of("wandering helix")[::3], orbits.TURNS[::3])
    config = orbits.config_of(
        {"vectors": vectors.reshape(-1, 12).tolist()}, method="correlated", tolerance=0, max_iterations=3
    )
    config["volume"] = {"shape": [16, 32, 32], "voxel_mm": 2 * orbits.VOXEL}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(config))
    job = ["reconstruct", tmp_path / "scan.h5", "-c", tmp_path / "job.yaml", "-o"]
    cli.summary(*job, tmp_path / "alone.h5")
    assert not run_process(*job, tmp_path / "shared.h5", launcher=ranks(3)).returncode
    assert relative_error(volume_in(tmp_path / "shared.h5"), volume_in(tmp_path / "alone.h5")) < 1e-4
