"""The works that a methods paragraph may cite, in running text, in a list and as BibTeX."""

from dataclasses import dataclass, field

from ivotr.errors import joined


@dataclass(frozen=True)
class Reference:
    """A journal article. Each of its `authors` is written "Surname, Given names"."""

    authors: tuple[str, ...]
    year: int
    title: str
    journal: str
    volume: int
    number: int
    pages: str

    @property
    def names(self) -> str:
        """The authors as running text has them."""
        surnames = [author.partition(",")[0] for author in self.authors]
        return f"{surnames[0]} et al." if len(surnames) > 3 else joined(surnames)

    @property
    def cited(self) -> str:
        return f"{self.names} {self.year}"

    @property
    def listed(self) -> str:
        people = [author.split(", ") for author in self.authors]
        authors = ", ".join(
            f"{last} {''.join(filter(str.isupper, given))}" for last, given in people
        )
        place = f"{self.volume}({self.number}), {self.pages}"
        return f"{authors} ({self.year}). {self.title}. {self.journal} {place}."

    def as_bibtex(self, key: str) -> str:
        fields = {
            "author": " and ".join(self.authors),
            "title": f"{{{self.title}}}",
            "journal": self.journal,
            "year": self.year,
            "volume": self.volume,
            "number": self.number,
            "pages": "--".join(self.pages.split("-")),
        }
        lines = ",\n".join(f"  {name} = {{{value}}}" for name, value in fields.items())
        return f"@article{{{key},\n{lines}\n}}\n"


def _article(
    authors: str, year: int, title: str, journal: str, volume: int, number: int, pages: str
) -> Reference:
    return Reference(tuple(authors.split("; ")), year, title, journal, volume, number, pages)


_JASA, _ANNALS = "Journal of the American Statistical Association", "The Annals of Statistics"
# fmt: off
REFERENCES = {
    "ackerberg2009": _article(
        "Ackerberg, Daniel A.; Devereux, Paul J.", 2009,
        "Improved JIVE estimators for overidentified linear models with and without "
        "heteroskedasticity", "The Review of Economics and Statistics", 91, 2, "351-362"),
    "angrist1995": _article(
        "Angrist, Joshua D.; Imbens, Guido W.", 1995,
        "Two-stage least squares estimation of average causal effects in models with variable "
        "treatment intensity", _JASA, 90, 430, "431-442"),
    "angrist1999": _article(
        "Angrist, Joshua D.; Imbens, Guido W.; Krueger, Alan B.", 1999,
        "Jackknife instrumental variables estimation",
        "Journal of Applied Econometrics", 14, 1, "57-67"),
    "athey2021": _article(
        "Athey, Susan; Wager, Stefan", 2021, "Policy learning with observational data",
        "Econometrica", 89, 1, "133-161"),
    "balke1997": _article(
        "Balke, Alexander; Pearl, Judea", 1997,
        "Bounds on treatment effects from studies with imperfect compliance",
        _JASA, 92, 439, "1171-1176"),
    "bell2002": _article(
        "Bell, Robert M.; McCaffrey, Daniel F.", 2002,
        "Bias reduction in standard errors for linear regression with multi-stage samples",
        "Survey Methodology", 28, 2, "169-181"),
    "breiman2001": _article(
        "Breiman, Leo", 2001, "Random forests", "Machine Learning", 45, 1, "5-32"),
    "calonico2014": _article(
        "Calonico, Sebastian; Cattaneo, Matias D.; Titiunik, Rocio", 2014,
        "Robust nonparametric confidence intervals for regression-discontinuity designs",
        "Econometrica", 82, 6, "2295-2326"),
    "chernozhukov2018": _article(
        "Chernozhukov, Victor; Chetverikov, Denis; Demirer, Mert; Duflo, Esther; "
        "Hansen, Christian; Newey, Whitney; Robins, James", 2018,
        "Double/debiased machine learning for treatment and structural parameters",
        "The Econometrics Journal", 21, 1, "C1-C68"),
    "cui2021": _article(
        "Cui, Yifan; Tchetgen Tchetgen, Eric", 2021,
        "A semiparametric instrumental variable approach to optimal treatment regimes under "
        "endogeneity", _JASA, 116, 533, "162-173"),
    "dahabreh2020": _article(
        "Dahabreh, Issa J.; Robertson, Sarah E.; Steingrimsson, Jon A.; Stuart, Elizabeth A.; "
        "Hernán, Miguel A.", 2020,
        "Extending inferences from a randomized trial to a new target population",
        "Statistics in Medicine", 39, 14, "1999-2014"),
    "friedman1991": _article(
        "Friedman, Jerome H.", 1991, "Multivariate adaptive regression splines",
        _ANNALS, 19, 1, "1-67"),
    "friedman2001": _article(
        "Friedman, Jerome H.", 2001, "Greedy function approximation: a gradient boosting machine",
        _ANNALS, 29, 5, "1189-1232"),
    "george1993": _article(
        "George, Edward I.; McCulloch, Robert E.", 1993, "Variable selection via Gibbs sampling",
        _JASA, 88, 423, "881-889"),
    "hahn2001": _article(
        "Hahn, Jinyong; Todd, Petra; van der Klaauw, Wilbert", 2001,
        "Identification and estimation of treatment effects with a regression-discontinuity design",
        "Econometrica", 69, 1, "201-209"),
    "hainmueller2012": _article(
        "Hainmueller, Jens", 2012,
        "Entropy balancing for causal effects: a multivariate reweighting method to produce "
        "balanced samples in observational studies", "Political Analysis", 20, 1, "25-46"),
    "imbens1994": _article(
        "Imbens, Guido W.; Angrist, Joshua D.", 1994,
        "Identification and estimation of local average treatment effects",
        "Econometrica", 62, 2, "467-475"),
    "imbens2012": _article(
        "Imbens, Guido; Kalyanaraman, Karthik", 2012,
        "Optimal bandwidth choice for the regression discontinuity estimator",
        "Review of Economic Studies", 79, 3, "933-959"),
    "kennedy2023": _article(
        "Kennedy, Edward H.", 2023,
        "Towards optimal doubly robust estimation of heterogeneous causal effects",
        "Electronic Journal of Statistics", 17, 2, "3008-3049"),
    "mundlak1978": _article(
        "Mundlak, Yair", 1978,
        "On the pooling of time series and cross section data",
        "Econometrica", 46, 1, "69-85"),
    "pu2021": _article(
        "Pu, Hongming; Zhang, Bo", 2021,
        "Estimating optimal treatment rules with an instrumental variable: a partial "
        "identification learning approach",
        "Journal of the Royal Statistical Society: Series B", 83, 2, "318-345"),
    "robins1994": _article(
        "Robins, James M.; Rotnitzky, Andrea; Zhao, Lue Ping", 1994,
        "Estimation of regression coefficients when some regressors are not always observed",
        _JASA, 89, 427, "846-866"),
    "robins2017": _article(
        "Robins, James M.; Li, Lingling; Mukherjee, Rajarshi; Tchetgen Tchetgen, Eric; "
        "van der Vaart, Aad", 2017,
        "Minimax estimation of a functional on a structured high-dimensional model",
        _ANNALS, 45, 5, "1951-1987"),
    "rubin2007": _article(
        "Rubin, Daniel; van der Laan, Mark J.", 2007,
        "A doubly robust censoring unbiased transformation",
        "The International Journal of Biostatistics", 3, 1, "Article 4"),
    "sanderson2016": _article(
        "Sanderson, Eleanor; Windmeijer, Frank", 2016,
        "A weak instrument F-test in linear IV models with multiple endogenous variables",
        "Journal of Econometrics", 190, 2, "212-221"),
    "stefanski2002": _article(
        "Stefanski, Leonard A.; Boos, Dennis D.", 2002, "The calculus of M-estimation",
        "The American Statistician", 56, 1, "29-38"),
    "tan2006": _article(
        "Tan, Zhiqiang", 2006,
        "Regression and weighting methods for causal inference using instrumental variables",
        _JASA, 101, 476, "1607-1618"),
    "wang2018": _article(
        "Wang, Linbo; Tchetgen Tchetgen, Eric", 2018,
        "Bounded, efficient and multiply robust estimation of average treatment effects using "
        "instrumental variables",
        "Journal of the Royal Statistical Society: Series B", 80, 3, "531-550"),
    "zhao2012": _article(
        "Zhao, Yingqi; Zeng, Donglin; Rush, A. John; Kosorok, Michael R.", 2012,
        "Estimating individualized treatment rules using outcome weighted learning",
        _JASA, 107, 499, "1106-1118"),
    "zhou2017": _article(
        "Zhou, Xin; Mayer-Hamblett, Nicole; Khan, Umer; Kosorok, Michael R.", 2017,
        "Residual weighted learning for estimating individualized treatment rules",
        _JASA, 112, 517, "169-187"),
}
# fmt: on


@dataclass
class Sources:
    """Gathers what a text cites, and the steps in it that have no published source."""

    keys: set[str] = field(default_factory=set)
    own_steps: dict[str, str] = field(default_factory=dict)

    def cite(self, *keys: str) -> str:
        """Give a citation in parentheses."""
        self.keys.update(keys)
        return f"({'; '.join(REFERENCES[key].cited for key in keys)})"

    def name(self, key: str) -> str:
        """Give the authors, and the year in parentheses."""
        self.keys.add(key)
        return f"{REFERENCES[key].names} ({REFERENCES[key].year})"

    def own(self, step: str, section: str) -> None:
        """Note a step of ivotr's own, and the section of docs/methods/ that has it."""
        self.own_steps[step] = section

    def listed(self) -> list[str]:
        return [REFERENCES[key].listed for key in sorted(self.keys)]

    def as_bibtex(self) -> str:
        return "\n".join(REFERENCES[key].as_bibtex(key) for key in sorted(self.keys))
