import pickle

import numpy as np
import pytest

from xcorrfit._errors import LimitError, ModelError
from xcorrfit.models._expression import evaluate, linear_names, names, symbol, to_text
from xcorrfit.models._parser import parse

VALUES = {"a": 2.0, "b": 3.0, "c": 0.5}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a + b*c", 3.5),
        ("a - b - c", -1.5),
        ("b/a/c", 3),
        ("-a**2", -4),
        ("-a^2", -4),
        ("a^b^a", 512),
        ("a**-b*a", 0.25),
        ("7//a + 7%b", 4),
        ("1e1 + .5 + 2. + 1E-1", 12.6),
        ("c < a < b", 1),
        ("c < b < a", 0),
        ("a < b & b < c | c < a", 1),
        ("not a < b or c > a", 0),
        ("(a < b) + (a < b)", 2),
        ("where(a > b, a, b)", 3),
        ("np.cos(pi) + ln(np.e)", 0),
        ("alt(b) + sqr(b) + max(a, b)", 11),
        ("u = a + b; v = u*u; v - u", 20),
    ],
)
def test_formulas_have_their_usual_meaning(text, value):
    assert evaluate(parse(text), VALUES) == pytest.approx(value, abs=1e-15)


def test_keywords_greek_elements_and_quoted_text_are_names():
    found = names(parse("lambda*in + β*c[ 1 ] + `m (GeV)` + `a``b` + e"))
    assert found == ("lambda", "in", "β", "c[1]", "m (GeV)", "a`b", "e")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "is empty"),
        ("A*exp(-E*t", r"Add the missing '\)'"),
        ("A exp(t)", r"character 3.*'\*' is missing"),
        ("A*epx(t)", "Did you mean 'exp'"),
        ("exp(a, b)", "takes 1 argument, not 2"),
        ("a +", "ends too early"),
        ("a = b", "Compare with '=='"),
        ("0,5*a", "decimals take a point"),
        ("a − b", "Write a minus as '-'"),
        ("x²", r"x\*\*2"),
        ("u = a; u = b; u", "defined already"),
        ("a + 'b'", "can only be compared"),
        ("a.real", "Unexpected"),
        ("open('x')", "no function 'open'"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(ModelError, match=message):
        parse(text)


@pytest.mark.parametrize(
    ("before", "after"),
    [("(", ")"), ("exp(", ")"), ("-", ""), ("not ", ""), ("a^", ""), ("a+(", ")")],
)
def test_nesting_thousands_deep_meets_the_limit(before, after):
    assert names(parse(before * 90 + "a" + after * 90)) == ("a",)
    with pytest.raises(LimitError, match="levels of nesting"):
        parse(before * 5000 + "a" + after * 5000)


def test_graphs_thousands_deep_are_read_written_and_pickled():
    long_sum = parse("+".join(["a"] * 5000))
    nested = parse("u0 = a;" + "".join(f"u{k + 1} = 1/(1 + u{k});" for k in range(3000)) + "u3000")
    assert evaluate(long_sum, VALUES) == 10_000
    assert evaluate(nested, VALUES) == pytest.approx((5**0.5 - 1) / 2)
    for formula in (long_sum, nested):
        assert pickle.loads(pickle.dumps(formula)) is formula


def test_text_stays_short_when_parts_are_shared():
    formula = symbol("a")
    for _ in range(200):
        formula = formula * formula + 1
    assert len(to_text(formula)) < 10_000
    assert parse(to_text(formula)) is formula


def test_overlong_text_meets_the_limit():
    with pytest.raises(LimitError, match="characters"):
        parse("a+" * 500_000 + "a")


def _random_text(rng, depth):
    """Text with few parentheses, and a function that gives the value of its tree."""
    if depth == 0 or rng.random() < 0.15:
        name = rng.choice(list(VALUES))
        return name, 9, np.float64(VALUES[name])
    operators = [("+", 1, np.add), ("-", 1, np.subtract), ("*", 2, np.multiply)]
    operators += [("/", 2, np.divide), ("**", 4, np.power), ("-", 3, None), ("sin", 9, None)]
    sign, level, function = operators[rng.integers(len(operators))]
    (left, left_level, x), (right, right_level, y) = (_random_text(rng, depth - 1) for _ in "lr")
    if function is None:
        bare = level == 3 and left_level >= 3
        return sign + (left if bare else f"({left})"), level, -x if level == 3 else np.sin(x)
    left = left if left_level >= level + (level == 4) else f"({left})"
    right = right if right_level >= (3 if level == 4 else level + 1) else f"({right})"
    return left + sign + right, level, function(x, y)


def test_random_formulas_keep_their_value_and_survive_printing():
    rng = np.random.default_rng(1)
    for _ in range(400):
        with np.errstate(all="ignore"):
            text, _, value = _random_text(rng, 5)
        np.testing.assert_equal(evaluate(parse(text), VALUES), value, text)
        assert parse(to_text(parse(text))) is parse(text)


def test_random_text_is_read_or_refused_with_a_model_error():
    rng = np.random.default_rng(2)
    pieces = [
        *"aab12.e()()+-*/^<>=,;'`\"[]&|~! \n\0é²",
        "exp(",
        "np.",
        "not ",
        " or ",
        "c[0]",
        "pi",
    ]
    read = 0
    for _ in range(10_000):
        text = "".join(pieces[k] for k in rng.integers(len(pieces), size=rng.integers(1, 8)))
        try:
            formula = parse(text)
        except ModelError:
            continue
        read += 1
        assert parse(to_text(formula)) is formula, text
    assert read > 300


def test_linear_names_are_jointly_linear():
    assert linear_names(parse("A*B*exp(-E*t) + c/d"), "ABEcd") == ["A", "c"]
