"""An OpenDSS script is data: what reaches OpenDSS, what is skipped and what is refused."""

import random
from pathlib import Path

import pytest

from grid_models.errors import InputError
from grid_models.grids.files import read_grid_file
from grid_models.grids.files.opendss import engine, permissions, script
from grid_models.grids.files.opendss.syntax import Parameter, parameters

pytest.importorskip("dss")

FEEDER = """New Circuit.small basekv=11 bus1=a
New Line.ab a b r1=0.5 x1=0.4
New Load.b bus1=b kv=11 kw=300 kvar=100
Set VoltageBases=[11]
CalcVoltageBases
"""


def write(folder, text, name="master.dss", encoding="utf-8"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def screened(folder, text):
    return script.screen_script(write(folder, text), engine.vocabulary())


def test_nothing_is_written_and_the_working_directory_stays(tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    write(tmp_path, f'exp volt "{tmp_path}/redirected.csv"\n', "Parts/More.DSS")
    path = write(
        tmp_path,
        FEEDER
        + f"""
        Set DataPath="{tmp_path}" recorder=yes log=yes tracec=yes querylog=yes editor=none
        New EnergyMeter.m Line.ab 1 save
        New Monitor.v Line.ab 1 action=save
        New Loadshape.s npts=2 interval=1 mult=[1 2] act=dblsave
        New Generator.g bus1=b kv=11 kw=10 debug=yes
        Loadshape.s.action=sngsave
        var @verb=export
        Solve demandinterval=yes overloadreport=yes
        @verb voltages "{tmp_path}/variable.csv"
        Redirect parts\\more.dss
        sa circuit dir="{tmp_path}/saved"
        Show voltages
        Dump debug
        Solve mode=yearly number=8760
        """,
    )
    before = set(tmp_path.rglob("*"))
    net, notes = read_grid_file(path)
    assert set(tmp_path.rglob("*")) == before
    assert Path.cwd() == work
    assert net.bus.name.tolist() == ["a", "b"]
    for skipped in ("export", "save", "show", "set recorder", "generator debugtrace", "loadshape action", "yearly"):
        assert skipped in notes[-1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("DOScmd echo hello", "start a program"),
        ("dos echo hello", "start a program"),
        ('"DOScmd" echo hello', "start a program"),
        ("var @c=doscmd\n@c echo hello", "start a program"),
        ("New Generator.g bus1=b UserModel=model.so", "library"),
        ("New Generator.g bus1=b\n~ userm=model.so", "library"),
        ("New Generator.g bus1=b D=1 model.so", "library"),
        ("New Storage.s bus1=b\nStorage.s.dynadll=model.so", "library"),
        ("BatchEdit Generator..* shaftmodel=model.so", "library"),
        ("Reduce", "'reduce' is not supported"),
        ("Set cktmodel=positive", "positive-sequence"),
        ("Frobnicate", "not an OpenDSS command"),
        ("New Line.x colour=red", "no property 'colour'"),
        ("New Widget.x", "not of a class"),
        ("New Line.x phases=100000", "limit of 100"),
        ("New Loadshape.x npts=(1e9 2 *)", "limit of 10,000,000"),
        ("New Loadshape.x mult=(file=absent.csv)", "no file 'absent.csv'"),
        ("Redirect absent.dss", "no file 'absent.dss'"),
        ("Redirect master.dss", "loop"),
    ],
)
def test_refusals_name_the_line(tmp_path, line, cause):
    with pytest.raises(InputError, match=rf"master.dss, line {6 + line.count(chr(10))}: .*{cause}"):
        screened(tmp_path, FEEDER + line + "\n")


def test_every_abbreviation_of_every_command_is_allowed_skipped_or_refused(tmp_path):
    allowed = permissions.PLAIN_COMMANDS | {"new", "edit", "batchedit", "set", "solve", "clear"}
    reached = set()
    for word in {command[:end] for command in engine.vocabulary().commands for end in (1, 2, 3, 4, None)}:
        try:
            commands = screened(tmp_path, f"New Circuit.c\n{word} Line.x\n").commands
        except InputError:
            continue
        reached |= {command.split()[0] for command in commands}
    assert {"open", "edit", "calcvoltagebases"} <= reached <= allowed


def test_commands_are_written_afresh_with_full_names(tmp_path):
    commands = screened(
        tmp_path,
        "/* a\nblock */\nnew object=Circuit.C b\nvar @km=(1 2 /)\nne Line.L a, b len = @km ! note\n"
        "~r1=2 3// x1\nLine.L.c1=0\n",
    ).commands
    assert commands == [
        'new "circuit.c"',
        'edit "vsource.source" basekv=b',
        'new "line.l" bus1=a bus2=b length=(1 2 /)',
        'edit "line.l" r1=2 x1=3',
        'edit "line.l" c1=0',
    ]


def test_a_value_stays_one_value_when_written_again():
    rng = random.Random(3)
    for _ in range(2000):
        line = "".join(rng.choices("ab1 ,=!/\"'[](){}@.\t", k=rng.randint(1, 14))).strip()
        for word in parameters(line):
            if word.value:
                assert parameters(f"x={word.written} y=1") == [word._replace(name="x"), Parameter("y", "1")]


def test_limits_on_redirects(tmp_path, monkeypatch):
    for level in range(40):
        write(tmp_path, f"Redirect {level + 1}.dss\n" * 2, f"{level}.dss")
    with pytest.raises(InputError, match="deeper than the limit of 32"):
        screened(tmp_path, "Redirect 0.dss\n")
    write(tmp_path, "! the end\n", "30.dss")
    monkeypatch.setattr(script, "MOST_FILES", 200)
    with pytest.raises(InputError, match="limit of 200 files"):
        screened(tmp_path, "Redirect 0.dss\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("New Linecode.a r1=1\n", "no 'New Circuit'"),
        (FEEDER[: FEEDER.index("1]")], "cut short"),
        (FEEDER.replace("r1=0.5", "linecode=absent"), "line 2: OpenDSS says: .*absent"),
    ],
)
def test_incomplete_scripts(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_grid_file(write(tmp_path, text))


def test_an_untidy_script_in_utf16_under_another_suffix(tmp_path):
    text = FEEDER + "New Line.stub a c length=0\nNew Load.b kw=250\n"
    text = text.replace(" b ", " Süd ").replace("=b ", "=Süd ").replace("\n", "\r\n")
    net, notes = read_grid_file(write(tmp_path, text, "feeder.txt", "utf-16"))
    assert net.bus.name.tolist() == ["a", "süd", "c"]
    assert net.load.p_mw.tolist() == [0.25]
    assert "line stub had zero length" in notes[-1]
    assert any("load.b twice" in note for note in notes)


def test_a_slow_or_absent_opendss_is_a_clear_error(tmp_path, monkeypatch):
    path = write(tmp_path, FEEDER)
    engine.vocabulary()
    monkeypatch.setattr(engine, "MOST_SECONDS", 0.01)
    with pytest.raises(InputError, match="exceeded the limit"):
        read_grid_file(path)
    monkeypatch.setattr(engine, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"gridloop\[opendss\]"):
        read_grid_file(path)
