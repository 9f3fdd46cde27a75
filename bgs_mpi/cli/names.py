"""The names that options take. Their tables import SciPy, which --help should not wait for; a test keeps them equal."""

METHODS = (
    "auto",
    "bcgs",
    "bcgsi+",
    "bcgsi+ls",
    "bcgsi+ls-mp",
    "bcgs-pip",
    "bcgs-pipi+",
    "bcgsi+p-1s",
    "bcgsi+p-2s",
    "bmgs",
)
INTRA = ("householder", "cholqr", "cholqr2", "shifted-cholqr3", "cholqr-mp", "cgs", "mgs")
BACKENDS = ("native", "numpy", "qd")
FAMILIES = ("laeuchli", "glued", "monomial", "glued-narrow", "rotated-laeuchli", "geometric", "piled")
