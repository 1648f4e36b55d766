"""Where the source may ask about doses and the design, and how it makes its sentences."""

import ast
import configparser
import importlib
import pkgutil
from collections import Counter
from pathlib import Path

import ivotr
from ivotr.core.notes import NoteKind
from ivotr.engine.backend import Backend

SOURCE = Path(ivotr.__file__).parent
TREES = {
    path.relative_to(SOURCE).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in SOURCE.rglob("*.py")
}
MODULES = [
    importlib.import_module(each.name)
    for each in pkgutil.walk_packages(ivotr.__path__, "ivotr.")
    if not each.name.endswith("__main__")
]


def files_with(holds, but=()):
    return {
        name
        for name, tree in TREES.items()
        if not name.startswith(but) and any(holds(node) for node in ast.walk(tree))
    }


def test_only_treatments_the_parser_and_a_doses_own_questions_know_of_doses():
    def asks(node):
        name = getattr(node, "id", None) or getattr(node, "attr", None)
        return name in ("Dose", "Dosed", "IndexDosed", "dosed", "is_dose")

    own = {"estimands/dosed.py", "checks/doses.py", "questions/dose_weights.py"}
    assert files_with(asks, but=("treatments/", "formulas/")) == own


def test_only_the_design_and_the_reading_of_input_read_counts_strata_or_clusters():
    def reads(node):
        return getattr(node, "attr", None) in ("counts", "strata", "clusters")

    assert files_with(reads, but=("design/", "data/", "frames/")) == {"dask/limits.py"}


def test_no_sentence_is_made_by_replacing_words():
    def replaces_words(node):
        method = getattr(getattr(node, "func", None), "attr", None)
        if (
            method not in ("replace", "sub")
            or not node.args
            or ast.unparse(node.func) == "os.replace"
        ):
            return False
        old = node.args[0]
        return not isinstance(old, ast.Constant) or any(map(str.isalpha, str(old.value)))

    # These read users' formulas and labels, or escape and wrap text for a format.
    of_input = (
        "formulas/",
        "frames/",
        "report/latex_text.py",
        "report/markup.py",
        "report/text.py",
    )
    assert files_with(replaces_words, but=of_input) == set()


def test_no_class_has_members_set_after_it_is_defined():
    assert files_with(lambda node: getattr(node, "id", None) in ("setattr", "delattr")) == set()


def test_dask_adds_a_backend_and_no_kind_of_result():
    results = [*ivotr.Evaluation.__subclasses__(), *ivotr.Fit.__subclasses__()]
    assert {each.__name__ for each in results} == {"Fit", "ArmsEvaluation", "ArmsFit"}
    assert {each.__module__ for each in Backend.__subclasses__()} == {
        "ivotr.engine.in_memory",
        "ivotr.dask.backend",
    }


def test_each_kind_of_note_keeps_a_code_of_its_own():
    kinds = {each for m in MODULES for each in vars(m).values() if isinstance(each, NoteKind)}
    codes = Counter(kind.code for kind in kinds)
    released = (Path(__file__).parent / "fixtures" / "note-codes.txt").read_text("utf-8").split()
    assert max(codes.values()) == 1 and sorted(codes) == released


def test_a_wheel_holds_every_subpackage():
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg")
    folders = {".".join(["ivotr", *Path(name).parent.parts]) for name in TREES}
    assert folders <= set(setup["options"]["packages"].split())
