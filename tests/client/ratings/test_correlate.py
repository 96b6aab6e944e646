"""`correlate`, on model-labelled ratings. They test the command, and say nothing about any metric."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from studies import study

FEW = ("--resamples", 100)


@pytest.fixture
def correlate(cli):
    def run(*words):
        status, out, err = cli("correlate", "results.json", "ratings.csv", "--json", *FEW, *words)
        return json.loads(out) if status == 0 else (status, err)

    return run


def table(header, rows, delimiter=","):
    Path("ratings.csv").write_text("\n".join(delimiter.join(map(str, row)) for row in [header.split(","), *rows]))


def test_figures_and_intervals_are_scipys(correlate):
    pairs, ratings = study(references=20, each=4)
    found, jods = correlate("--resamples", 400), np.array([pair["jod"] for pair in pairs])
    assert (found["pairs"], found["references"], found["better"], found["warnings"]) == (80, 20, "higher", [])
    own, by_reference = found["metrics"]["cvvdp"], np.arange(80).reshape(20, 4)
    assert own["srocc"]["value"] == pytest.approx(stats.spearmanr(jods, ratings)[0])
    assert own["kendall_tau"]["value"] == pytest.approx(stats.kendalltau(jods, ratings)[0])
    start, rise, slope, centre = own["logistic"].values()
    fitted = start + rise / (1 + np.exp(-slope * (jods - centre)))
    assert own["plcc"]["value"] == pytest.approx(stats.pearsonr(fitted, ratings)[0])
    assert own["rmse"]["value"] == pytest.approx(np.std(fitted - ratings))

    def srocc(drawn):
        return stats.spearmanr(jods[by_reference[drawn].ravel()], ratings[by_reference[drawn].ravel()])[0]

    low, high = stats.bootstrap(
        [np.arange(20)], srocc, n_resamples=2000, method="percentile", random_state=1
    ).confidence_interval
    assert [own["srocc"]["low"], own["srocc"]["high"]] == pytest.approx([low, high], abs=0.15 * (high - low))
    verdicts = {(each["first"], each["second"]): each["srocc"]["significant"] for each in found["differences"]}
    assert verdicts == {
        ("cvvdp", "vmaf"): False,
        ("cvvdp", "psnr"): True,
        ("vmaf", "psnr"): True,
    }  # VMAF is a function of the JOD


def test_more_pairs_of_the_same_references_narrow_no_interval(correlate):
    pairs, ratings = study()
    before, results = correlate()["metrics"]["cvvdp"], json.loads(Path("results.json").read_text())
    results["pairs"] = [pair | {"name": pair["name"] + end} for pair in pairs for end in "abc"]
    Path("results.json").write_text(json.dumps(results))
    table("name,mos", zip((pair["name"] for pair in results["pairs"]), ratings.repeat(3), strict=True))
    assert correlate()["metrics"]["cvvdp"]["srocc"] == pytest.approx(before["srocc"])


@pytest.mark.parametrize(
    ("column", "sign", "words", "better", "warning"),
    [
        ("JOD", 1, (), "higher", None),
        ("DMOS", -1, (), "lower", None),
        ("dmos", 1, (), "higher", "P.910"),
        ("annoyance", -1, ("--column", "Annoyance", "--better", "lower"), "lower", None),
        ("mos", -1, (), "higher", "run against the ratings"),
    ],
)
def test_each_scale_and_its_direction(correlate, column, sign, words, better, warning):
    pairs, ratings = study(references=4)
    right = stats.spearmanr([pair["jod"] for pair in pairs], ratings)[0] * (-1 if column == "mos" else 1)
    table(f"test,{column}", zip((pair["test"] for pair in pairs), sign * ratings, strict=True))
    found = correlate(*words)
    own, said = found["metrics"]["cvvdp"], found["warnings"]
    assert found["better"] == better and own["srocc"] == {"value": pytest.approx(right), "low": None, "high": None}
    assert (
        own["plcc"]["value"] * right > 0
        and "no intervals" in said[-1]
        and (warning in said[0] if warning else not said[1:])
    )


@pytest.mark.parametrize(
    "spell", [lambda name: name.replace("/", "\\"), lambda name: Path(name).name, lambda name: Path(name).absolute()]
)
def test_ratings_are_read_as_manifests_are(correlate, spell):
    pairs, ratings = study(references=4)
    right = correlate()["metrics"]
    rows = [
        (spell(pair["test"]), spell(pair["ref"]), str(rating).replace(".", ","))
        for pair, rating in zip(pairs, ratings, strict=True)
    ]
    table("Test,Reference,MOS", rows[::-1], ";")
    assert correlate()["metrics"] == right


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("test,mos", ("enc/other.mp4", 3), "line 2: no pair of the results has the test 'enc/other.mp4'"),
        ("test,mos", ("elsewhere/00_0.mp4", 3), "no pair of the results"),
        ("test,mos,ref", ("enc/00_0.mp4", 3, "src/01.y4m"), "and the ref 'src/01.y4m'"),
        ("test,mos,display", ("enc/00_0.mp4", 3, "phone"), "and the display 'phone'"),
        ("test,mos", ("enc/00_1.mp4", 3), "line 3: enc/00_1.mp4 is rated on line 2 too"),
        ("test,mos", ("enc/00_0.mp4", "good"), "mos must be a number"),
        ("test,mos", ("enc/00_0.mp4", ""), "mos is empty"),
        ("test,mos,dmos", ("enc/00_0.mp4", 3, 40), "--column picks one"),
        ("test,score", ("enc/00_0.mp4", 3), "name or test, and mos or dmos or jod"),
    ],
)
def test_a_bad_row_is_an_error(correlate, header, row, cause):
    pairs, ratings = study(references=2)
    table(header, [row, *zip((pair["test"] for pair in pairs[1:]), ratings[1:], strict=True)])
    status, err = correlate()
    assert status == 2 and cause in err


def test_each_row_may_have_a_name_or_a_test(correlate):
    pairs, ratings = study(references=2)
    right = correlate()["metrics"]
    table("name,test,mos", [(*[pair["name"], ""][:: (-1) ** at], ratings[at]) for at, pair in enumerate(pairs)])
    assert correlate()["metrics"] == right


def test_results_with_gaps(correlate):
    pairs, ratings = study(references=3)
    pairs[0]["metrics"]["psnr"], pairs[1]["test"] = None, pairs[2]["test"]
    del pairs[3]["metrics"]["vmaf"]
    pairs[-1]["error"] = {"message": "cut off", "exit_code": 2}
    Path("results.json").write_text(json.dumps({"schema": 1, "pairs": pairs}))
    assert all(text in correlate()[1] for text in ("tell them apart with a `name`", "was not scored: cut off"))
    table("name,mos", zip((pair["name"] for pair in pairs[:-1]), ratings[:-1], strict=True))
    found, psnr = correlate(), [pair["metrics"]["psnr"] or np.inf for pair in pairs[:-1]]
    assert found["metrics"].keys() == {"cvvdp", "psnr"}
    assert found["metrics"]["psnr"]["srocc"]["value"] == pytest.approx(stats.spearmanr(psnr, ratings[:-1])[0])
    assert all(text in str(found["warnings"]) for text in ("have no rating", "vmaf is left out", "psnr is infinite"))


def test_a_real_batch_in_words(batch, cli):
    Path("m.csv").write_text(
        "name,test,ref\n" + "".join(f"{a}{b},{a}.y4m,{b}.y4m\n" for a in "abc" for b in ("ref", "a") if a != b)
    )
    assert batch("-m", "psnr")[0] == 0
    pairs = json.loads(Path("out.json").read_text())["pairs"]
    table("name,dmos", [(pair["name"], round(10 * (10 - pair["jod"]), 3)) for pair in pairs])
    status, out, _ = cli("correlate", "out.json", "ratings.csv")
    assert status == 0 and "5 pairs of 2 references. Lower DMOS is better." in out
    assert ["JOD", "1.000", "1.000", "1.000"] in [line.split()[:4] for line in out.splitlines()] and "PSNR" in out
