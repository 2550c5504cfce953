"""Any text as ASCII that pdflatex sets with its default fonts, and with no package."""

# ruff: noqa: RUF001
import unicodedata

_MATHS = {
    "↑": "uparrow", "↓": "downarrow", "←": "leftarrow", "→": "rightarrow", "↔": "leftrightarrow",
    "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "±": "pm", "×": "times", "÷": "div",
    "·": "cdot", "∞": "infty", "√": "surd", "∑": "sum", "∂": "partial", "∇": "nabla", "∈": "in",
    "ℓ": "ell", "†": "dagger", "‡": "ddagger", "ς": "varsigma",
}  # fmt: skip
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " sigma tau upsilon phi chi psi omega"
_SMALL = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _GREEK.split(), strict=True))
# TeX has no command for the Greek letters that look like Latin ones.
_LOOK_ALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l",
            "Ł": "L", "ı": "i"}  # fmt: skip
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d",
    "\u0327": "c",
}  # fmt: skip
_CHARACTERS = {
    **{letter: rf"$\{name}$" for letter, name in (_MATHS | _SMALL).items()},
    **{letter.upper(): rf"$\{name.title()}$" for letter, name in _SMALL.items()},
    **_LOOK_ALIKES,
    **{letter: rf"\{name}{{}}" for letter, name in _LETTERS.items()},
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    # Braces keep these from being read as an argument of \\, or as half of a ligature.
    **{mark: f"{{{mark}}}" for mark in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "°": r"$^\circ$",
    "²": "$^2$",
    "³": "$^3$",
    "−": "$-$",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
}


def escape(text: str) -> str:
    r"""A character that those fonts lack is given by its code point.

    >>> print(escape("λ ≥ 5% é 音"))
    $\lambda$ $\geq$ 5\% \'{e} {[}U+97F3{]}
    """
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _character(character: str) -> str:
    """One character as ASCII text that LaTeX's default fonts can set."""
    if character in _CHARACTERS:
        return _CHARACTERS[character]
    if character.isascii() and character.isprintable():
        return character
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return rf"\{_ACCENTS[accents[0]]}{{{letter}}}"
    if (plainer := unicodedata.normalize("NFKC", character)) != character:
        return "".join(map(_character, plainer))
    return f"{{[}}U+{ord(character):04X}{{]}}"
