"""Finding one's way: help texts, types, suggestions and logging."""

import inspect
import pydoc
import sys
import traceback
import typing

import pytest
from helpers import ROOT, cli, run

import hogbatch_torch as hb
from hogbatch_torch._config import KEYS, Options, schema


def test_help_lists_every_key_and_no_pydantic(capsys):
    page = pydoc.render_doc(hb.Config, renderer=pydoc.plaintext)
    assert len(page.splitlines()) < 160 and "model_dump" not in page and "from_yaml" in page
    with pytest.raises(SystemExit):
        hb._cli.main(["train", "--help"])
    for text in (page, capsys.readouterr().out):
        assert all(f" {key}" in text for key in KEYS) and "dim=100" in text


def test_signatures_and_errors_show_no_private_module():
    things = [getattr(hb, name) for name in hb.__all__]
    assert {thing.__module__ for thing in things} == {"hogbatch_torch"}
    methods = [m for t in things for _, m in inspect.getmembers(t, inspect.isroutine)]
    for thing in things + methods:
        if "hogbatch" in (getattr(thing, "__module__", "") or "") and not (
            inspect.isclass(thing) and issubclass(thing, Exception)
        ):
            is_public = not thing.__name__.startswith("_")
            assert not is_public or "hogbatch_torch._" not in str(inspect.signature(thing)), thing
    with pytest.raises(FileNotFoundError) as caught:
        hb.load("nowhere")
    assert traceback.format_exception_only(caught.value)[0].startswith("hogbatch_torch.Missing")


def test_typed_options_are_the_keys_with_their_choices():
    types = {}
    for name, hint in typing.get_type_hints(Options).items():
        first = (*typing.get_args(hint), None)[0]
        inner = typing.get_type_hints(first).items() if typing.is_typeddict(first) else ()
        types |= {f"{name}.{key}": value for key, value in inner} or {name: hint}
    assert [key for key in types if key != "allow_bf16"] == KEYS
    for key in KEYS:
        assert schema._choices(types[key]) == schema._choices(schema.field_of(key).annotation), key


@pytest.mark.slow
def test_mypy_finds_a_misspelt_option(tmp_path):
    (script := tmp_path / "script.py").write_text("""import hogbatch_torch as hb
model = hb.train("a.txt", dim=3, data={"lowercase": True}, eval={"similarity": "ws353"})
hb.train("a.txt", dimm=3)
hb.Config(data={"colum": "a"})
model.most_similiar("a")
""")
    found = run(sys.executable, "-m", "mypy", script, cwd=ROOT).stdout.splitlines()
    assert [line.split(":")[1] for line in found if ": error:" in line] == ["3", "4", "5"]


def test_all_wrong_keys_are_told_at_once():
    with pytest.raises(hb.HogBatchError) as caught:
        hb.Config(vector_size=5, workers=2, sg=1, banana=1, dmi=1, window=0)
    *gensims, unlike, alike, value = str(caught.value).splitlines()
    assert [line.split("Ours is ")[1][:3] for line in gensims] == ["dim", "thr", "arc"]
    assert "Did you mean" not in unlike and "'dim'?" in alike and value.startswith("window=0")


def test_gensims_attributes_get_a_hint(model):
    with pytest.raises(AttributeError, match="leave .wv out"):
        _ = model.wv
    assert not hasattr(model, "index_to_key")


def test_top_still_works_and_warns_if_it_looks_like_a_count(tmp_path, model):
    model.save(tmp_path)
    old, new = (cli("similar", tmp_path, "t0w0", flag, 5) for flag in ("--top", "--restrict-vocab"))
    assert old.out == new.out != cli("similar", tmp_path, "t0w0", "-n", 5).out
    assert (
        "--topn 5" in old.err and not new.err + cli("similar", tmp_path, "t0w0", "--top", 30000).err
    )


@pytest.mark.parametrize("file, on_screen", [("None", "LOG "), ("'log'", "warning: ")])
@pytest.mark.slow
def test_basic_config_captures_messages_and_none_shows_twice(tmp_path, file, on_screen):
    script = f"""
import logging
from hogbatch_torch._console import log
logging.basicConfig(filename={file}, format="LOG %(message)s")
log.warning("at %s", "https://me:secret@host/a")
"""
    assert (
        run(sys.executable, "-c", script, cwd=tmp_path).stderr == f"{on_screen}at https://host/a\n"
    )
    assert [p.read_text() for p in tmp_path.iterdir()] == ["LOG at https://host/a\n"] * (
        file != "None"
    )


def test_gensims_classes_point_to_ours():
    with pytest.raises(AttributeError, match="gensim's name, and ours is train"):
        hb.Word2Vec  # noqa: B018
