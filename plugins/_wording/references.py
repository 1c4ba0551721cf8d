"""The works that the built-in methods cite."""

from studyrunner.plugin import Reference

BARKLEY = Reference(
    authors=("Barkley, B. G.", "Hudgens, M. G.", "Clemens, J. D.", "Ali, M.", "Emch, M. E."),
    year=2020,
    title="Causal inference from observational studies with clustered interference, "
    "with application to a cholera vaccine study",
    journal="The Annals of Applied Statistics",
    volume="14",
    pages="1432-1448",
)
LEE = Reference(
    authors=("Lee, C.", "Zeng, D.", "Hudgens, M. G."),
    year=2022,
    title="Efficient nonparametric estimation of stochastic policy effects with clustered interference",
    journal="arXiv:2212.10959",
)
LIU = Reference(
    authors=("Liu, L.", "Hudgens, M. G.", "Becker-Dreps, S."),
    year=2016,
    title="On inverse probability-weighted estimators in the presence of interference",
    journal="Biometrika",
    volume="103",
    pages="829-842",
)
TCHETGEN = Reference(
    authors=("Tchetgen Tchetgen, E. J.", "VanderWeele, T. J."),
    year=2012,
    title="On causal inference in the presence of interference",
    journal="Statistical Methods in Medical Research",
    volume="21",
    pages="55-75",
)
BELLONI = Reference(
    authors=("Belloni, A.", "Chernozhukov, V.", "Hansen, C."),
    year=2014,
    title="Inference on treatment effects after selection among high-dimensional controls",
    journal="The Review of Economic Studies",
    volume="81",
    pages="608-650",
)
CHAKLADAR = Reference(
    authors=(
        *("Chakladar, S.", "Rosin, S.", "Hudgens, M. G.", "Halloran, M. E."),
        *("Clemens, J. D.", "Ali, M.", "Emch, M. E."),
    ),
    year=2022,
    title="Inverse probability weighted estimators of vaccine effects accommodating partial interference and censoring",
    journal="Biometrics",
    volume="78",
    pages="777-788",
)
BORUSYAK = Reference(
    authors=("Borusyak, K.", "Hull, P."),
    year=2023,
    title="Nonrandom exposure to exogenous shocks",
    journal="Econometrica",
    volume="91",
    pages="2155-2185",
)
ADAO = Reference(
    authors=("Adão, R.", "Kolesár, M.", "Morales, E."),
    year=2019,
    title="Shift-share designs: theory and inference",
    journal="The Quarterly Journal of Economics",
    volume="134",
    pages="1949-2010",
)
