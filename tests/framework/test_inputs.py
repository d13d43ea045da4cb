import numpy as np
import pytest
import xarray as xr

import aeroms
import toy
from aeroms import AeromsError, ConfigError, InputError
from aeroms.inputs import learning_sample
from aeroms_specs import Piece


def numbers(result):
    return result.drop_dims(["input", "hit"])


def test_files_listed_twice_or_out_of_order_and_stray_files(run, raw):
    clean = run()
    (raw / "notes.txt").write_text("coffee")
    (raw / "._run1.toy").write_bytes(b"\0\5")
    xr.testing.assert_equal(run(inputs=[raw / "run3.toy", raw, str(raw / "run*.toy")]), clean)


def test_names_need_not_follow_the_time(run, raw):
    clean = run()
    (raw / "run0.toy").rename(raw / "run99.toy")
    result = run()
    xr.testing.assert_equal(numbers(result), numbers(clean))
    np.testing.assert_array_equal(result.signal.sel(mz=1)[result.hit_run], result.hit_height)


def test_overlapping_files_count_once(run, raw):
    clean = run()
    (raw / "run7.toy").write_bytes((raw / "run2.toy").read_bytes())
    result = run()
    xr.testing.assert_equal(numbers(result), numbers(clean))
    assert result.attrs["status"] == "complete"
    (raw / "run7.toy").write_text("240 7 7 7")
    (skipped,) = aeroms.summary(run())["skipped_inputs"]
    assert "1970-01-01T00:04:00" in skipped["input"]


@pytest.mark.parametrize("name", ["with space", "day [1]", "данные 数据"])
@pytest.mark.parametrize("pattern", ["", "*.toy"])
def test_awkward_folder_names(run, tmp_path, name, pattern):
    folder = toy.write_raw(tmp_path / name)
    assert run(inputs=folder / pattern, output=tmp_path / f"out {name}").sizes["time"] == 12


def test_a_range_that_changes_is_padded(run, raw):
    toy.write_raw(raw, [6], width=4)
    assert run().signal.sel(mz=4).fillna(-1).values.tolist() == [-1] * 12 + [28, 28]


def test_an_output_folder_inside_the_input_is_not_read(run, raw):
    run(output=raw / "out")
    toy.write_raw(raw / "out", [50])
    assert run().sizes["time"] == 12
    with pytest.raises(ConfigError, match="both an input and the output"):
        run(output=raw)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "is empty"),
        (bytes(500), "zero bytes"),
        (b"<html>", "not a toy file"),
        (b"crash", "'toy' from toy.*KeyError"),
    ],
)
def test_a_damaged_file_is_named_and_skipped(run, raw, tmp_path, content, reason):
    (raw / "run2.toy").write_bytes(content)
    assert run({"calibrator.use": "gain"}, output=tmp_path / "out").sizes["time"] == 10
    with aeroms.open_result(tmp_path / "out") as stored:
        (skipped,) = aeroms.summary(stored)["skipped_inputs"]
    assert skipped["input"] == str(raw / "run2.toy")
    assert "run2.toy" in (tmp_path / "out" / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match=f"run2.toy: .*{reason}"):
        run(output=tmp_path / "strict", strict=True)
    assert not (tmp_path / "strict" / "result.nc").exists()


def test_a_file_that_is_still_being_written_is_skipped(run, raw):
    (raw / "run5.toy").rename(raw / "run5-growing.toy")
    result = run()
    assert result.sizes["time"] == 10
    assert "still being written" in result.attrs["skipped_inputs"]


@pytest.mark.parametrize("overrides", [{}, {"calibrator.use": "gain"}])
def test_no_usable_input_gives_no_result(run, raw, tmp_path, overrides):
    for path in raw.iterdir():
        path.write_text("")
    with pytest.raises(AeromsError, match=r"no usable input.*\n.*run0.toy: is empty"):
        run(overrides, output=tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").iterdir()] == [".aeroms"]
    with pytest.raises(ConfigError, match="no such file"):
        run(inputs=raw / "absent")


def test_the_sample_is_bounded_covers_each_group_and_holds_still():
    pieces = [Piece((), 2**22, n, "rare" if n == 700 else "usual") for n in range(1000)]
    usual, rare = learning_sample(pieces)
    assert len(usual.pieces) == 12
    assert {piece.detail % 2 for piece in usual.pieces} == {0, 1}
    assert rare.pieces == (pieces[700],)
    assert learning_sample(pieces[:800]) == [usual, rare]
