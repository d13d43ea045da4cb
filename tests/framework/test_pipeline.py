import tomllib

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aeroms
import toy
from aeroms import ConfigError
from aeroms.pipeline import load_pipeline
from aeroms.registry import Registry
from aeroms_specs import Instrument, hookimpl


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (
            {"quantifiers.total.eficiency": 1},
            "quantifiers.total.eficiency is unknown. Did you mean 'efficiency'",
        ),
        ({"quantifiers.total.EFFICIENCY": 1}, "Did you mean 'efficiency'"),
        ({"quantifiers.total.loud": "false"}, "loud: must be true or false, not 'false'"),
        ({"quantifiers.total.enabled": "false"}, "enabled: must be true or false"),
        ({"quantifiers.total.every": 2.7}, "every: must be a whole number"),
        ({"quantifiers.total.efficiency": True}, "must be a finite number"),
        ({"quantifiers.total.efficiency": float("nan")}, "must be a finite number"),
        ({"quantifiers.total.species": "abc"}, "must be a list"),
        ({"quantifiers.total.use": "totl"}, "no quantifier 'totl' is installed. Did you mean 'total'"),
        ({"quantifiers.totl.efficiency": 1}, "not an inherited stage.*Did you mean 'total'"),
        ({"quantifiers.totl.enabled": False}, "not an inherited stage"),
        ({"quantifier.total.efficiency": 1}, "Did you mean 'quantifiers'"),
        ({"quantifiers.use": "total"}, r"must be a table.*\[quantifiers.NAME\]"),
        ({"format": 2}, "Upgrade aeroms"),
        ({"instrument": "q-amz"}, "Did you mean 'q-ams'"),
    ],
)
def test_mistakes_are_named_with_their_mend(run, overrides, message):
    with pytest.raises(ConfigError, match=message):
        run(overrides)


@pytest.fixture
def options_of(tmp_path):
    base = tmp_path / "instrument" / "pipeline.toml"
    base.parent.mkdir()
    base.write_text(toy.PIPELINE.replace('"sticks"', '"sticks"\nfactor = 3.0\nfactor_file = "own.txt"'))

    class Lab:
        @hookimpl
        def aeroms_instruments(self):
            return [Instrument(name="lab", description="", pipeline=base)]

    def options_of(text, encoding="utf-8", **overrides):
        path = tmp_path / "mine.toml"
        path.write_bytes(text.encode(encoding))
        pipeline = load_pipeline(path, Registry([toy, Lab]), overrides)
        return {step.key: step.plugin for step in pipeline.steps}

    return options_of


def test_inheriting_and_overriding(options_of, tmp_path):
    stages = options_of(
        'instrument = "lab"\n[exporters.tables]\nenabled = false\n[quantifiers.total]\nevery = 2'
    )
    assert stages["integrators.sticks"] == toy.Sticks(
        factor=3, factor_file=tmp_path / "instrument" / "own.txt"
    )
    assert stages["quantifiers.total"] == toy.Total(every=2)
    assert "exporters.tables" not in stages


def test_another_plugin_drops_the_inherited_options(options_of):
    text = 'instrument = "lab"\n[quantifiers.total]\nevery = 2'
    assert options_of(text, **{"quantifiers.total.use": "copy"})["quantifiers.total"] == toy.Copy()


def test_another_plugin_keeps_the_options_that_it_has_and_tells_of_the_rest():
    mass = {"use": "fragmentation-table", "exclude": [["2024-01-01", "2024-01-02"]], "fit_air": True}
    tables = {"instrument": "q-ams", "quantifiers": {"mass": mass}}
    pipeline = load_pipeline(tables, Registry(), {"quantifiers.mass.use": "allan-2003"})
    (step,) = (step for step in pipeline.steps if step.key == "quantifiers.mass")
    assert len(step.plugin.exclude) == 1
    assert pipeline.notes == ("quantifiers.mass now uses allan-2003, which has no fit_air: dropped.",)


def test_setting_an_option_to_a_table_replaces_it(options_of):
    stages = options_of("instrument = 'lab'", **{"exporters.tables.tables": {"a": ["b"]}})
    assert stages["exporters.tables"].tables == {"a": ("b",)}
    stages = options_of("instrument = 'lab'", **{"exporters.tables.tables.a": ["b"]})
    assert set(stages["exporters.tables"].tables) == {"a", "total"}


def test_paths_are_relative_to_where_they_were_written(options_of, tmp_path, monkeypatch):
    text = "instrument = 'lab'\n[integrators.sticks]\nfactor_file = 'cal\\gain.txt'"
    assert options_of(text)["integrators.sticks"].factor_file == tmp_path / "cal" / "gain.txt"
    monkeypatch.chdir(tmp_path / "instrument")
    stages = options_of(text, **{"integrators.sticks.factor_file": "x.txt"})
    assert stages["integrators.sticks"].factor_file == tmp_path / "instrument" / "x.txt"


@pytest.mark.parametrize("path", ['"cal\\gain.txt"', '"cal\\new.txt"'])
def test_a_backslash_in_double_quotes_is_explained(options_of, path):
    with pytest.raises(ConfigError, match="single quotes"):
        options_of(f"instrument = 'lab'\n[integrators.sticks]\nfactor_file = {path}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r", "\r\n"])
def test_however_it_was_saved(options_of, encoding, end):
    lines = ["# 20 °C", "", "  instrument = ' Lab'  ", "[quantifiers.total]", "species = ['µ']"]
    assert options_of(end.join(lines), encoding)["quantifiers.total"].species == ("µ",)


REGISTRY = Registry([toy])
VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=5)),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["use", "a"]), inner),
    max_leaves=4,
)
KEYS = [
    "source",
    "source.use",
    "instrument",
    "format",
    "quantifiers",
    "quantifiers.total",
    "exporters.tables.tables",
]
KEYS += [f"quantifiers.total.{key}" for key in ("use", "reads", "suffix", "species", "efficiency")]


@given(st.sampled_from([*KEYS, "integrators.sticks.factor_file"]), VALUES)
def test_any_value_is_refused_or_round_trips(key, value):
    try:
        pipeline = load_pipeline(tomllib.loads(toy.PIPELINE), REGISTRY, {key: value})
    except ConfigError:
        return
    assert load_pipeline(tomllib.loads(pipeline.to_toml()), REGISTRY).steps == pipeline.steps


def test_the_schema_accepts_our_pipelines_and_refuses_mistakes():
    schema = aeroms.pipeline_schema(plugins=[toy])
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    validator.validate(tomllib.loads(toy.PIPELINE))
    for entry in REGISTRY.entries("instrument"):
        validator.validate(tomllib.loads(entry.thing.pipeline.read_text("utf-8")))
        validator.validate(tomllib.loads(load_pipeline(entry.name, REGISTRY).to_toml()))
    for table in ({"use": "totl"}, {"use": "total", "evry": 1}, {"use": "total", "loud": "false"}):
        assert not validator.is_valid({"quantifiers": {"a": table}})
