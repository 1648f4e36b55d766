"""Any frame and formula ends in finite results or an IvotrError."""

import os

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import ivotr

SEEDED = settings(
    max_examples=int(os.environ.get("IVOTR_EXAMPLES", 200)),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # Shrinking a failure would take minutes.
    suppress_health_check=list(HealthCheck),
)
COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy": lambda rng, n: rng.standard_cauchy(n) * 1e9,
    "tiny": lambda rng, n: rng.random(n) * 1e-9,
    "count": lambda rng, n: rng.poisson(1, n).astype("int8"),
    "coin": lambda rng, n: rng.random(n) < 0.5,
    "rare": lambda rng, n: (rng.random(n) < 0.04).astype(int),
    "constant": lambda rng, n: np.full(n, 3.0),
    "words": lambda rng, n: rng.choice(["a", "b ", "c", "d"], n, p=[0.5, 0.3, 0.18, 0.02]),
    "mixed": lambda rng, n: rng.choice(np.array([1, "2", None, 2.5, "x"], dtype=object), n),
    "holes": lambda rng, n: np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n)),
    "dates": lambda rng, n: pd.to_datetime(rng.integers(0, 9000, n), unit="D"),
}
TERMS = [
    "u",
    "v",
    "u*v",
    "C(v)",
    "log(u)",
    "scale(u)",
    "poly(u, 2)",
    "bs(u, df=4)",
    "I(u^2)",
    "I(v > 0)",
    "1",
    ".",
]


@st.composite
def frames(draw):
    rng, n = (
        np.random.default_rng(draw(st.integers(0, 999))),
        draw(st.sampled_from([120, 40, 12, 6, 2])),
    )
    z = rng.random(n) < draw(st.sampled_from([0.5, 0.1]))
    low, high = draw(st.sampled_from([(0.2, 0.8), (0, 0.6), (0, 1), (0.4, 0.4), (0.9, 0.1)]))
    y = draw(st.sampled_from(["coin", "normal", "rare", "heavy", "constant", "holes", "count"]))
    columns = {name: COLUMNS[draw(st.sampled_from(list(COLUMNS)))](rng, n) for name in "uv"}
    return pd.DataFrame(
        {"y": COLUMNS[y](rng, n), "a": rng.random(n) < np.where(z, high, low), "z": z, **columns}
    )


def check(formula, data, **options):
    try:
        res = ivotr.fit(formula, data, **options)
        summary, table = res.summary(), res.tidy()
        assert len(res.predict(data)) == len(data)
    except ivotr.IvotrError:
        return
    assert np.isfinite(table[["estimate", "std_error", "p_value", "conf_low", "conf_high"]]).all(
        axis=None
    )
    assert max(map(len, summary.as_text().splitlines())) <= 88
    assert "nan" not in summary.as_text().split()


@SEEDED
@given(
    frames(),
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=2),
    st.sampled_from(["mr", "iw", "owl", "rwl", "maximin", "minimax_regret"]),
    st.sampled_from(
        ["linear", "tree", "gaussian", ivotr.Linear("hinge", l1_ratio=0.5), ivotr.Gaussian("hinge")]
    ),
    st.sampled_from(
        ["plain", "compliers", "weights", "cluster", "budget", "unrecorded", "no instrument"]
    ),
)
def test_any_frame(data, terms, method, rule, twist):
    options = {
        "compliers": {"target": "compliers", "cost": 0.1},
        "weights": {"weights": np.arange(len(data)) % 4},
        "cluster": {"cluster": np.arange(len(data)) % 7},
        "budget": {"budget": 0.3, "maximize": False},
        "unrecorded": {"target": "compliers"},
    }.get(twist, {})
    roles = {"unrecorded": "0 | z", "no instrument": "a | 0"}.get(twist, "a | z")
    check(f"y ~ {' + '.join(terms)} | {roles}", data, method=method, rule=rule, **options)


TOKENS = [
    *"uvyaz+-*:/^()|~.,01 `'[]{}=<&!",
    "C(",
    "I(",
    "log(",
    "poly(",
    "bs(",
    "%in%",
    "np.",
    "2",
    "u",
    "v",
]
PIECE = st.lists(st.sampled_from(TOKENS), max_size=7).map("".join)


@SEEDED
@given(
    PIECE,
    st.sampled_from(
        [
            "{}",
            "y ~ {} | a | z",
            "y ~ u + I({}) | a | z",
            "y ~ C(v, {}) | a | z",
            "y ~ u | {} | z",
            "{} ~ u | a | z",
        ]
    ),
)
def test_any_formula(piece, template):
    data = ivotr.simulation.paper_scenario(1, 80).rename(columns={"x1": "u"})[["y", "a", "z", "u"]]
    check(
        template.format(piece), data.assign(v=np.resize(["p", "q", "r"], 80)), estimate_value=False
    )
