import os

import numpy as np
import pytest
import xarray as xr

import aeroms
import toy


@pytest.fixture
def again(run, reads, tmp_path):
    """Runs into one folder. Returns the result and the names of the files that were read."""
    logged, files_read = reads

    def again(overrides=None, **how):
        result = run(logged | (overrides or {}), output=tmp_path / "out", overwrite=True, **how)
        return result, sorted({name for name, _ in files_read()})

    return again


def test_changing_a_quantifier_reads_nothing(again):
    first, _ = again({"calibrator.use": "gain"})
    second, names = again({"calibrator.use": "gain", "quantifiers.total.efficiency": 0.5})
    assert names == []
    xr.testing.assert_equal(second.total, 2 * first.total)
    xr.testing.assert_identical(
        second.drop_vars("total").drop_attrs(deep=False), first.drop_vars("total").drop_attrs(deep=False)
    )


def test_a_new_day_is_read_alone(again, raw):
    again()
    toy.write_raw(raw, [6, 7])
    result, names = again()
    assert names == ["run6.toy", "run7.toy"]
    assert result.sizes["time"] == 16


def test_a_change_in_what_is_learned_is_told(again, raw):
    again({"calibrator.use": "gain"})
    toy.write_raw(raw, [6])
    result, _ = again({"calibrator.use": "gain"})
    assert result.gain == 4
    assert "What is learned from the campaign changed" in aeroms.summary(result)["notes"][0]


def test_stale_entries_are_never_used(again, raw, tmp_path):
    factor = tmp_path / "factor.txt"
    factor.write_text("1")
    named = {"integrators.sticks.factor_file": factor}
    assert again(named)[0].total[0] == 6
    factor.write_text("2")
    assert again(named)[0].total[0] == 12
    assert again({"integrators.sticks.factor": 3})[0].total[0] == 18
    again()
    path = raw / "run0.toy"
    status = path.stat()
    path.write_text(path.read_text().replace("1 2 3", "1 2 4"))
    if os.name != "nt":  # there, a file has no time of change beside this one
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    result, names = again()
    assert (result.total[0], names) == (7, ["run0.toy", "run1.toy"])


def test_edited_plugin_code_is_run_anew(run, install, tmp_path):
    code = (
        "import attrs, toy\nfrom aeroms_specs import hookimpl\n"
        "@attrs.frozen\nclass Mine(toy.Sticks):\n    name = 'mine'\n"
        "    def apply(self, data, journal): return toy.Sticks.apply(self, data * {}, journal)\n"
        "@hookimpl\ndef aeroms_peak_integrators(): return [Mine]\n"
    )
    for factor in (1, 10):
        install("mine", "my_sticks", code.format(factor))
        result = run({"integrators.sticks.use": "mine"}, output=tmp_path / "out", overwrite=True)
        assert (result.total[0], result.attrs["chunks_reused"]) == (6 * factor, 0)


@pytest.mark.parametrize("damage", ["cut", "flip", "swap"])
def test_damaged_entries_are_never_used(again, tmp_path, damage):
    first, _ = again()
    one, other, _ = (tmp_path / "out" / ".aeroms" / "chunks").glob("*.zip")
    content = one.read_bytes()
    mark = content.index(np.arange(1, 4).tobytes())  # inside an array
    one.write_bytes(
        {
            "cut": content[:200],
            "flip": content[:mark] + b"\7" + content[mark + 1 :],
            "swap": other.read_bytes(),
        }[damage]
    )
    second, names = again()
    xr.testing.assert_equal(second, first)
    assert len(names) == 2


def test_skipped_inputs_are_remembered(again, raw):
    (raw / "run1.toy").write_text("")
    again()
    result, names = again()
    assert (names, result.attrs["status"]) == ([], "some input skipped")


def test_chunks_go_elsewhere_only_if_asked(run, tmp_path):
    run(output=tmp_path / "a", cache=tmp_path / "cache")
    assert not (tmp_path / "a" / ".aeroms" / "chunks").exists()
    assert run(cache=tmp_path / "cache").attrs["chunks_reused"] == 3
