import numpy as np
from click.testing import CliRunner

from scene_unmix.cli import main
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import CUBE, STORED, assert_reads
from tests.s3 import s3, s3_endpoint  # noqa: F401


def test_from_s3_with_the_scenes_flags(tmp_path, s3):  # noqa: F811
    np.save(tmp_path / "a.npy", STORED.reshape(-1, 5))
    arguments = ["convert", s3.upload(tmp_path / "a.npy"), str(tmp_path / "a.zarr"), "--shape", "7x9"]
    arguments += ["--scene-scale", "1e4", "--storage-option", "anon=false"]
    arguments += [f"--storage-option={key}={value}" for key, value in s3.storage_options.items()]
    assert "7 rows x 9 columns x 5 bands" in CliRunner().invoke(main, arguments).stdout
    assert_reads(open_scene(tmp_path / "a.zarr"), CUBE)
    assert "--overwrite" in CliRunner().invoke(main, arguments).stderr
    assert CliRunner().invoke(main, [*arguments, "--overwrite"]).exit_code == 0
