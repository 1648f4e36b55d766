"""Escape text for LaTeX, spelling out what plain pdfLaTeX cannot read."""

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATHS = {
    "~": "sim", "\u2264": "le", "\u2265": "ge", "\u2260": "ne", "\u2248": "approx", "\xb1": "pm",
    "\xd7": "times", "\xf7": "div", "\xb7": "cdot", "\u221e": "infty", "\u2192": "rightarrow",
    "\u2190": "leftarrow", "\xab": "ll", "\xbb": "gg",
}  # fmt: skip
_LETTERS = {
    "\xdf": "ss", "\xe6": "ae", "\xc6": "AE", "\xf8": "o", "\xd8": "O", "\u0153": "oe",
    "\u0152": "OE", "\u0142": "l", "\u0141": "L", "\u0131": "i", "\xa3": "pounds", "\xa7": "S",
    "\u20ac": "texteuro", "\xa5": "textyen", "\xb0": "textdegree", "\u2013": "textendash",
    "\u2014": "textemdash", "\u2018": "textquoteleft", "\u2019": "textquoteright",
    "\u201c": "textquotedblleft", "\u201d": "textquotedblright", "\\": "textbackslash",
    "^": "textasciicircum", "<": "textless", ">": "textgreater", "|": "textbar",
    "`": "textasciigrave",
}  # fmt: skip
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
    )
)
_SPELLED = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # Else read as an argument of \\ or \item.
    **{char: f"$\\{name}$" for char, name in _MATHS.items()},
    **{char: f"\\{name}{{}}" for char, name in _LETTERS.items()},
    **{
        chr(code): f"$\\{name}$" if len(name) > 1 else name
        for first, names in ((0x3B1, _GREEK), (0x391, _CAPITALS))
        for code, name in enumerate(names.split(), first)
    },
    **{char: f"$^{digit}$" for char, digit in zip("\xb9\xb2\xb3", "123")},
    '"': r"\texttt{\char34}",
    "\u2212": "$-$",
    "\u2044": "/",
}


def escaped(text: str) -> str:
    """Any character left outside ASCII needs a Unicode engine, and a font that has it."""
    result = "".join(map(_spelled, text))
    result = re.sub(r"(?<![\w\-])-(?=\d)|(?<= )-(?= )", "$-$", result)
    return re.sub(r"-(?=-)", "-{}", result)


def _spelled(char: str) -> str:
    if char in _SPELLED or char.isascii():
        return _SPELLED.get(char, char)
    result = ""
    for part in unicodedata.normalize("NFKD", char):
        if part in _ACCENTS and result:
            result = f"\\{_ACCENTS[part]}{{{result}}}"
        else:
            result += _SPELLED.get(part, part)
    return result if result.isascii() else char
