import re

from benchmarks import gpu

SMALL = ["--side", "16", "--bands", "24", "--spectra", "3", "--rounds", "2", "--repeats", "1"]
SMALL += ["--libraries", "20"]


def test_the_benchmark_runs_through(install_cupy, stand_in, capsys):
    install_cupy(stand_in)
    assert gpu.main(SMALL) == 0
    printed = capsys.readouterr().out
    assert printed.count(" ms ") == 6 * len(gpu.ENGINES)
    assert float(re.search(r"CPU's by (\S+)", printed)[1]) < 5e-3


def test_without_a_gpu_it_says_so(install_cupy, capsys):
    install_cupy(None)
    assert gpu.main(SMALL) == 1
    assert re.fullmatch(r"Nothing was measured: .*scene-unmix\[gpu\]\n", capsys.readouterr().err)
