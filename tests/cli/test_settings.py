import click
import pytest
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import exits, main, run_commands
from scene_unmix.cli.settings import settings_option
from tests.run.runs import stored

NEEDED = 'scene = "a.zarr"\nlibrary = "b.csv"\noutput = "c.zarr"\n'


@pytest.fixture
def file(tmp_path):
    return tmp_path / "settings.toml"


def received(*arguments, like=run_commands.run_command):
    """What the body of a command is called with."""
    body = settings_option(lambda **kwargs: kwargs)
    command = click.Command(like.name, params=like.params, callback=body)
    return command.main(list(map(str, arguments)), standalone_mode=False)


def refusal(*arguments):
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == exits.BAD_INPUT and outcome.output.count("\n") == 1
    return outcome.stderr


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        ("tile = 64", "--tile 64"),
        ("tile = [64, 32]", "--tile 64,32"),
        ('memory_limit = "2GB"', "--memory-limit 2GB"),
        ('scheduler = "tcp://127.0.0.1:1"', "--scheduler tcp://127.0.0.1:1"),
        ("lambda1 = 2\nworkers = 0", "--lambda1 2 --workers 0"),
        ("noise-sigma = [1e-5, 0.02]", "--noise-sigma 0.00001,0.02"),
        ("screen = false\nnormalize = true", "--no-screen --normalize"),
        ("ignore = [1340, 1460]", "--ignore 1340-1460"),
        ('ignore = [[1, 2.5], "3-4"]', "--ignore 1-2.5 --ignore 3-4"),
        ("ignore = []", ""),
        ("nodata = -9999", "--nodata -9999"),
        ('select = "oak*"\nclass = ["soil", "rock"]', "--select oak* --class soil --class rock"),
        ('dims = ["band", "y", "x"]\nshape = [3, 4]', "--dims band,y,x --shape 3,4"),
        ("[storage-option]\nanon = true", "--storage-option anon=true"),
    ],
)
def test_a_key_means_what_its_flag_means(file, line, flags):
    file.write_text(NEEDED + line)
    scene, library, output = (file.parent / name for name in ("a.zarr", "b.csv", "c.zarr"))
    assert received("--settings", file) == received(scene, library, "-o", output, *flags.split())


def test_flags_win(file):
    file.write_text(
        NEEDED + "tile = 8\nscreen = false\nresume = true\nnodata = [1, 2]\ntol = 0.1\n"
        "storage_options = { anon = true, block_size = 5 }"
    )
    flags = ["--tile", 16, "--screen", "--overwrite", "--nodata", 3, "--storage-option", "anon=false"]
    got = received("mine.tif", *flags, "--settings", file)
    assert (got["scene"], got["library"]) == ("mine.tif", str(file.parent / "b.csv"))
    assert (got["run_tile"], got["run_screen"], got["scene_nodata"], got["run_tol"]) == (16, True, (3,), 0.1)
    assert got["overwrite"] and not got["resume"]
    assert got["scene_storage_options"] == {"anon": False, "block_size": 5}


def test_paths_start_at_the_file_and_urls_stay(file, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    file.write_text('scenes = ["a/*", "s3://b/c", "/d"]\nlibrary = "~/e"\noutput = "f"\nmask = "g"')
    got = received("--settings", file, like=run_commands.batch_command)
    assert got["scenes"] == (str(file.parent / "a/*"), "s3://b/c", "/d")
    assert (got["library"], got["scene_mask"]) == ("/home/someone/e", str(file.parent / "g"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_files_as_editors_save_them(file, encoding, end):
    file.write_bytes((NEEDED + 'select = "Épicéa"\n').replace("\n", end).encode(encoding))
    assert received("--settings", file)["library_names"] == ("Épicéa",)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (b"tiles = 3", "did you mean 'tile'?"),
        (b"settings = 'other.toml'", "not a setting of `run`"),
        (b"no-screen = true", "write screen = false"),
        (b"[run]\ntile = 3", "under no [heading]"),
        (b"max-rounds = 1\nmax_rounds = 2", "given twice"),
        (b"workers = 2.5", "'workers' must be a whole number, not 2.5"),
        (b"workers = true", "must be a whole number"),
        (b"tol = '0,1'", "must be a number"),
        (b"overwrite = 'no'", "must be true or false"),
        (b"tile = 1.5", "'tile' has a wrong value"),
        (b"spectra-in = 'up'", "'spectra-in' has a wrong value"),
        (b"output = 2024-01-02", "must be text in quotes"),
        (b"output = ''", "is empty"),
        (b'output = "data\\new"', "single quotes"),
        (b"storage-option = 'secret=1'", "must be a table, such as { anon = true }\n"),
        (b"\nstripes = none", "line 2"),
        (b"select = '\xe9'", "save it as UTF-8"),
    ],
)
def test_a_wrong_file_is_refused_by_name(file, text, words):
    file.write_bytes(text)
    message = refusal("run", "--settings", file)
    assert words in message and str(file) in message


def test_a_missing_file_or_argument_is_named(file):
    assert "does not exist" in refusal("run", "--settings", file)
    assert "Cannot read" in refusal("run", "--settings", file.parent)
    file.write_text('library = "b.csv"\noutput = "out"\nscenes = []')
    assert "Missing argument 'SCENES" in refusal("batch", "--settings", file)


def test_one_file_serves_plan_and_run(file):
    stored(file.parent)
    file.write_text('scene="scene.zarr"\nlibrary="library.csv"\noutput="out.zarr"\ntile=20\nresume=true')
    assert "4 of 20 x 20" in CliRunner().invoke(main, ["plan", "--settings", str(file)]).stdout
    assert CliRunner().invoke(main, ["run", "--settings", str(file)]).exit_code == 0
    assert su.open_result(file.parent / "out.zarr").attrs["tile"] == [20, 20]
