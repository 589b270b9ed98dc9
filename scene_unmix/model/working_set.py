"""Step 2: the few spectra that the rounds solve for, how well they explain the scene, and their problem.

A library counts as exact only if nothing speaks against it. Each doubt rises smoothly with one measurement,
and the largest is the mismatch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from scene_unmix.matching.match import Match
from scene_unmix.model.choices import Choices, Denoising
from scene_unmix.model.library import candidates, class_codes, materials
from scene_unmix.model.nnls import entry_gains, nnls
from scene_unmix.model.noise import Noise
from scene_unmix.model.options import Options
from scene_unmix.model.sample import thinned
from scene_unmix.model.trial_run import TrialRun, choose_strength, choose_sum_prior, side_by_side, smoothed
from scene_unmix.model.trusted import CleanSample
from scene_unmix.solver.library_fit import MANY_BANDS
from scene_unmix.solver.problem import REGULARIZERS, Problem, SumPrior
from scene_unmix.solver.tile import probed

MAX_MEMBERS = 64
_TRIED = 3  # how many of the most promising additions or removals are worked out exactly
_MOST_SWAPPED = 40  # a larger set is of a rough library, and not worth the long search for the best
_NEAREST = 40  # spectra that may stand in for one

_FEW_PIXELS = 32  # that are enough to show a library's misfit
_LEEWAY = 2.0  # a residual must be this many times the noise's variance before it is misfit
_GUESS_LEEWAY = 1500.0  # and more, times the share of values guessed, over the bands to guess them from
_MOSTLY_GUESSED = 0.35  # the share at which the means cease to be any evidence of misfit
# Where each doubt begins, and where it is certain:
_ANGLE = 0.01, 0.04  # the misfit times the spectra used; real libraries give 0.05 to 0.13
_STAND_INS = 1.16, 1.0  # the squared residual with classmates in place of the working set, over its own
_KINSHIP = 0.45  # for that doubt, classes must be kinds of material, and not any grouping
_TOO_FEW_BANDS = "these bands are too few to show that it is exact"
_MISSES = "it leaves more than noise"

# What a spectrum must explain to join the working set, beyond chance:
_PIXEL_PRICE = 0.003  # noise variances for each pixel
_OUTLIER_PRICE = 0.04  # of the squared bias that impulses too small to be seen leave in a mean
_MISFIT_SHARE = 0.01  # and this share of all that the library leaves unexplained
# What a spectrum must explain of a pixel to be let back in:
_LEAST_GAIN = 3.0  # noise variances
_LEAST_ANGLE = 0.002  # and radians, which matters where there is hardly any noise

_NOTABLE = 0.05  # of the scene; less may be a bias that the removal of spikes leaves
_CLOSE = 50.0  # in cost: wrong spectra have fitted up to 48 better than the true ones
_LOST = 0.25  # of a material's area; if a fit that close finds so much less of it, the amount is in doubt

_EDGE_SCALE = 8.0  # noise levels; differences of pure noise stay well below it
_STRONGEST_STRIPES = 4.0  # in the weighted units
_GLARE = 1.4  # times the brightest group of trusted pixels
_SHRINKAGE = 0.01  # a ridge, far too slight to bias, that settles spectra which can stand in for each other
_SET_ASIDE = 300.0  # a far stronger one, which speeds the rounds, where only their residual is passed on
_SOFTNESS = 0.2  # noise levels; without it total variation turns slopes into steps
_LEAST_INFLUENCE = 0.03  # Even where the rounds' abundances are set aside, outliers and stripes must settle.


@dataclass(frozen=True)
class Subset:
    """Some spectra of the library, and their fit of the targets."""

    members: tuple[int, ...]
    abundance: np.ndarray  # (target, member)
    residual: np.ndarray  # (target, band)
    cost: float  # the squared residual, in variances of the targets' errors


class Mismatch(NamedTuple):
    """How far the library is from being exact, from 0 to 1."""

    level: float
    reason: str


class Search:
    """A search over subsets of the library, by non-negative least squares.

    Spectra and targets are in noise levels. `covariance` is that of the targets' errors.
    """

    def __init__(self, spectra: np.ndarray, targets: np.ndarray, covariance: np.ndarray) -> None:
        self.spectra, self.targets, self.covariance = spectra, targets, covariance
        self.norms = np.einsum("mb,mb->m", spectra, spectra)
        self.cross = targets @ spectra.T
        self.weights = 1 / np.diag(covariance)
        self.whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        self._overlaps: dict[int, np.ndarray] = {}

    def fit(self, members: Sequence[int]) -> Subset:
        rows = list(members)
        chosen = self.spectra[rows]
        abundance = nnls(chosen @ chosen.T, self.cross[:, rows])
        residual = self.targets - abundance @ chosen
        return Subset(tuple(rows), abundance, residual, float(np.sum((self.whitener @ residual) ** 2)))

    def best_addition(self, subset: Subset, barred: int = -1) -> Subset | None:
        return min(self.additions(subset, _TRIED, barred), key=attrgetter("cost"), default=None)

    def additions(self, subset: Subset, tried: int, barred: int = -1) -> list[Subset]:
        """The fits with each of the most promising spectra added last."""
        rows = list(subset.members)
        overlap = np.array([self._overlap(row) for row in rows]).reshape(len(rows), len(self.spectra))
        slopes = self.cross - subset.abundance @ overlap
        gains = self.weights @ entry_gains(overlap[:, rows], overlap, self.norms, subset.abundance, slopes)
        ranked = np.argsort(-gains, kind="stable")[: tried + len(rows) + 1].tolist()
        candidates = [row for row in ranked if gains[row] > 0 and row != barred and row not in rows][:tried]
        return [self.fit([*rows, row]) for row in candidates]

    def summing_to_one(self) -> Search:
        """With a further band, which holds each target's total at 1."""
        weight = np.sqrt(self.norms.max())
        spectra, targets = (np.c_[rows, np.full(len(rows), weight)] for rows in (self.spectra, self.targets))
        return Search(spectra, targets, self.covariance)

    def nearest(self, rows: np.ndarray, members: Sequence[int]) -> list[int]:
        """Those of `rows` that are among the most like any of `members`."""
        likeness = np.array([self._overlap(member)[rows] for member in members]) / np.sqrt(self.norms[rows])
        return np.unique(rows[np.argsort(-likeness, axis=1, kind="stable")[:, :_NEAREST]]).tolist()

    def _overlap(self, row: int) -> np.ndarray:
        if row not in self._overlaps:
            self._overlaps[row] = self.spectra @ self.spectra[row]
        return self._overlaps[row]

    def select(self, start: Sequence[int], price: float, share: float, fixed: Sequence[int] = ()) -> Subset:
        """Add, drop and swap spectra until each is worth its keep; those in `fixed` stay regardless.

        A spectrum must lower the cost by `price`, plus `share` of what noise cannot account for.
        """
        noise, most = self.targets.size, min(MAX_MEMBERS, len(fixed) + self.targets.shape[1])

        def merit(subset: Subset) -> float:
            # A fixed price per spectrum on this scale is the two-part price above.
            excess = max(subset.cost - noise, -0.5 * price / share)
            return np.log(price + share * excess) / share + len(subset.members)

        subset = self.fit(list(dict.fromkeys([*fixed, *start])))
        if not subset.members:
            subset = self.best_addition(subset) or self.fit([int(self.norms.argmax())])
        while True:
            while len(subset.members) < most and (wider := self.best_addition(subset)):
                if merit(wider) >= merit(subset):
                    break
                subset = wider
            if len(subset.members) - len(fixed) > min(_MOST_SWAPPED, self.targets.shape[1] / 2):
                return subset
            before = subset
            for member in [row for row in before.members if row not in fixed]:
                narrower = self.fit([row for row in subset.members if row != member])
                if narrower.members and merit(narrower) < merit(subset):
                    subset = narrower
                elif swapped := self.best_addition(narrower, member):
                    subset = swapped if merit(swapped) < merit(subset) - 0.02 else subset
            if subset is before:
                return subset


def working_set(
    sample: CleanSample, match: Match, noise: Noise, kept: float, screen: bool
) -> tuple[Denoising, Mismatch]:
    """The rounds' settings without smoothing, and how truly their spectra are the ground."""
    groups, rows, pixels = sample.groups, candidates(match), sample.despiked.pixels
    window, y, x = np.nonzero(sample.present)
    lines = window * max(sample.present.shape[1:]) + (y if noise.stripes == "rows" else x)
    covariance = groups.covariance(lines, noise.stripe_level)
    search = Search(match.spectra[rows] / noise.sigma, groups.means / noise.sigma, covariance)
    chance = len(groups.means) + 4 * np.log(len(rows))
    price = chance + _PIXEL_PRICE * len(pixels) + _OUTLIER_PRICE * noise.impulses**2 * pixels.size
    subset, codes = search.select((), price, _MISFIT_SHARE), class_codes(match)[rows]
    mismatch = _judge_mismatch(search, subset, noise.impulses + sample.gaps, codes)
    if screen:
        chosen, few = search.spectra[list(subset.members)], thinned(pixels, _FEW_PIXELS) / noise.sigma
        mismatch = max(mismatch, _missed_in_pixels(few, chosen, noise.stripe_level))
    shares, sums_to_one, rivals = groups.sizes / len(pixels), False, [subset]
    if mismatch.level < 1:
        whole = search.summing_to_one()
        rivals = _with_dark_material(search, whole, subset, shares, chance)
        subset, sunlit = search.fit(rivals[0].members), whole.fit(rivals[0].members)
        sums_to_one = sunlit.cost < subset.cost + chance + _CLOSE
        rivals += _stand_ins(whole, sunlit) if sums_to_one else _stand_ins(search, subset)
    members = np.sort(rows[list(subset.members)]) if screen else materials(match)

    def usual(values: np.ndarray) -> float:
        return float(np.average(values, weights=groups.sizes))

    misfit = max(usual(np.mean((subset.residual**2), axis=1) - covariance.diagonal()), 0)
    # The residual is measured against the noise and the misfit together, and against very strong stripes.
    unit = max(np.sqrt(1 + misfit), noise.stripe_level / _STRONGEST_STRIPES)
    level, stripe_level = unit * noise.sigma, noise.stripe_level / unit
    # A scene of pure noise has no total, so the abundance that one noise level is worth stands in.
    least = 1 / float(np.linalg.norm(match.spectra[members] / level, axis=1).max())
    usual_sum = 1.0 if sums_to_one else max(usual(subset.abundance.sum(axis=1)), least)
    brightest_mixture = usual_sum * np.abs(match.spectra[rows]).max(axis=0)
    brightest = np.maximum(np.abs(groups.means).max(axis=0), brightest_mixture)
    energy, bands = usual(np.sum((groups.means / level) ** 2, axis=1)), probed(np.arange(len(level)))
    glare = _GLARE * np.abs(groups.means[:, bands]).mean(axis=1).max() + 2 * level[bands].mean()
    denoising = Denoising(
        members=tuple(members.tolist()),
        unit=float(unit),
        kept=kept,
        impulses=noise.impulses,
        stripe_level=float(stripe_level),
        outlier_threshold=noise.threshold,
        opening_threshold=2 * float((brightest / level).max()) + 5,
        least_gain=max(2 * misfit * len(level) / unit**2, _LEAST_GAIN, _LEAST_ANGLE**2 * energy),
        glare_level=float(glare),
        # Stripes are no edges.
        edge_scale=float(np.hypot(_EDGE_SCALE, 2 * stripe_level * np.sqrt(len(members)))),
        usual_sum=usual_sum,
        in_doubt=tuple(rows[_in_doubt(rivals, shares, codes)].tolist()),
    )
    return denoising, mismatch


def _with_dark_material(
    search: Search, whole: Search, subset: Subset, shares: np.ndarray, chance: float
) -> list[Subset]:
    """The best way to explain totals under 1, and then those that are nearly as good.

    A dark material adds so little light that, under stripes, it does not pay the usual price, and shade takes
    its place. That price keeps out traces, so a material that covers much ground need only beat chance. If
    it brings every total to 1 it has no more freedom than shade has, and need only fit better.
    """
    if shares @ subset.abundance.sum(axis=1) > 1 - _NOTABLE / 2:  # The others take up part of its place.
        return [subset]
    wider = (own.additions(own.fit(subset.members), _NEAREST) for own in (search, whole))
    shaded, sunlit = ([fit for fit in fits if shares @ fit.abundance[:, -1] > _NOTABLE] for fits in wider)
    scored = [(subset.cost, subset), *((fit.cost + 2 * chance, fit) for fit in shaded)]
    scored = sorted([*scored, *((fit.cost + _CLOSE, fit) for fit in sunlit)], key=itemgetter(0))
    return [fit for score, fit in scored if score < scored[0][0] + 2 * _CLOSE]


def _stand_ins(search: Search, subset: Subset) -> list[Subset]:
    """The fits that are about as good with another spectrum in place of one."""
    members = subset.members if len(subset.members) <= _MOST_SWAPPED else ()
    without = {member: [row for row in members if row != member] for member in members}
    swaps = (search.additions(search.fit(rest), _NEAREST, member) for member, rest in without.items() if rest)
    return [fit for fit in chain(*swaps) if fit.cost < subset.cost + _CLOSE]


def _in_doubt(fits: Sequence[Subset], shares: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The first spectrum of each notable class on whose cover these fits disagree."""
    covers = [np.bincount(codes[list(fit.members)], shares @ fit.abundance, codes.max() + 1) for fit in fits]
    least, most = np.min(covers, axis=0), np.max(covers, axis=0)
    doubted = np.flatnonzero((most > _NOTABLE) & (least < (1 - _LOST) * most))
    return np.array([np.argmax(codes == code) for code in doubted[np.argsort(-covers[0][doubted])]], int)


def plain_mismatch(pixels: np.ndarray, spectra: np.ndarray, noise: np.ndarray) -> Mismatch | None:
    """Most real scenes need no search for a working set: even the whole library misses their pixels."""
    bands = pixels.shape[1]
    if bands <= min(len(spectra), MANY_BANDS):
        # So many spectra fit anything, but an exact few would leave half of the dimensions to the noise.
        weakest = np.linalg.eigvalsh(pixels.T @ pixels / len(pixels))[: (bands + 1) // 2]
        if weakest.mean() > _LEEWAY * np.mean(noise**2):
            return Mismatch(1.0, _TOO_FEW_BANDS)
    few = thinned(pixels, _FEW_PIXELS)
    left = few - nnls(spectra @ spectra.T, few @ spectra.T) @ spectra
    excess = np.sum(left**2, axis=1) - _LEEWAY * noise @ noise - _ANGLE[0] ** 2 * np.sum(few**2, axis=1)
    return Mismatch(1.0, _MISSES) if noise.any() and np.median(excess) > 0 else None


def as_denoised(sample: CleanSample, match: Match, rounds: Denoising, stripes: str) -> np.ndarray:
    """The sample's pixels about as the rounds will pass them on; the groups' means stand for smoothing."""
    spectra, groups = match.spectra[list(rounds.members)], sample.groups
    fitted = (nnls(spectra @ spectra.T, groups.means @ spectra.T) @ spectra)[groups.labels]
    residual = sample.laid_out(sample.despiked.pixels - fitted)
    return fitted + rounds.kept * (residual - sample.line_means(residual, stripes))[sample.present]


def with_smoothing(choices: Choices, sample: CleanSample, match: Match, options: Options) -> Denoising:
    """The rounds with smoothing and a prior on the totals, each as strong as the rounds' influence."""
    is_noisy_image = min(sample.windows.shape[1:3]) > 1 and max(choices.noise_sigma) > sample.despiked.floor
    rounds, say = choices.denoising, choices.influence * is_noisy_image
    assert rounds is not None
    if not (say or options.sum_weight):
        return rounds if options.edge_scale else replace(rounds, edge_scale=0.0)
    problem = smoothed(problem_of(choices, match, options.regularizer), options, 1.0)
    trial = TrialRun(problem, side_by_side(sample.windows, choices.stripes == "rows"))
    prior = choose_sum_prior(problem, trial)
    prior = replace(prior, weight=say * prior.weight if options.sum_weight is None else options.sum_weight)
    problem = replace(problem, sum_prior=prior)
    if None in (options.lambda1, options.lambda2):
        strength = choose_strength(problem, options, trial)
        # What is left of very strong stripes is no noise that the trial run knows of.
        strength = max(strength, 1.0) if rounds.stripe_level >= _STRONGEST_STRIPES - 1e-9 else strength
        # The whole library's ridge holds noise back too, so it wants only half.
        problem = smoothed(problem, options, say * strength / (1 + choices.mismatch))
    rounds = replace(rounds, lambda1=problem.lambda1, lambda2=problem.lambda2)
    return replace(rounds, usual_sum=prior.usual, sum_weight=prior.weight, sum_reach=prior.reach)


def problem_of(choices: Choices, match: Match, regularizer: str) -> Problem:
    """`match` is on the choices' bands."""
    rounds = choices.denoising
    assert rounds is not None
    return Problem(
        spectra=match.spectra[list(rounds.members)],
        bands=match.bands,
        band_weight=1 / (rounds.unit * np.array(choices.noise_sigma)),
        regularizer=REGULARIZERS[regularizer](),
        lambda1=rounds.lambda1,
        lambda2=rounds.lambda2,
        lambda3=rounds.lambda3,
        striped=choices.stripes != "none",
        noise=1.0,
        threshold=rounds.outlier_threshold,
        opening_threshold=rounds.opening_threshold,
        sum_prior=SumPrior(rounds.usual_sum, rounds.sum_weight, rounds.sum_reach),
        shrinkage=(_SHRINKAGE + _SET_ASIDE * (1 - choices.influence) ** 4) / rounds.usual_sum**2,
        edge_scale=rounds.edge_scale,
        softness=_SOFTNESS,
        stripe_level=rounds.stripe_level,
        glare_level=rounds.glare_level,
        influence=max(choices.influence, _LEAST_INFLUENCE),
    )


def _judge_mismatch(search: Search, subset: Subset, guessed: float, codes: np.ndarray) -> Mismatch:
    """`subset` is the working set's fit of the groups' means, and `codes` gives the spectra their classes.

    `guessed` is the share of the values behind the means that were spikes or gaps.
    """
    members, expected, bands = list(subset.members), subset.residual.size, search.targets.shape[1]
    if 2 * len(members) > bands and len(codes) >= bands:
        return Mismatch(1.0, _TOO_FEW_BANDS)
    excess = max(subset.cost - (_LEEWAY + _GUESS_LEEWAY * guessed / bands) * expected, 0)
    angle = np.sqrt(excess / max(search.weights @ np.sum(search.targets**2, axis=1), 1e-300))
    angle *= max(1 - guessed / _MOSTLY_GUESSED, 0)
    doubts = [Mismatch(_ramp(angle * len(members), *_ANGLE), _MISSES)]
    classmates = np.setdiff1d(np.flatnonzero(np.isin(codes, codes[members])), members)
    if len(classmates) and doubts[0].level < 1 and _kinship(search.spectra, codes) > _KINSHIP:
        worse = search.fit(search.nearest(classmates, members)).cost / max(subset.cost, expected)
        doubts.append(Mismatch(_ramp(worse, *_STAND_INS), "other spectra of the same classes fit as well"))
    return max(doubts)


def _missed_in_pixels(pixels: np.ndarray, spectra: np.ndarray, stripe_level: float) -> Mismatch:
    """By the worst quarter of them, since hundreds of materials average out in the groups' means."""
    left = pixels - nnls(spectra @ spectra.T, pixels @ spectra.T) @ spectra
    excess = np.mean(left**2, axis=1) - _LEEWAY * (1 + stripe_level**2)
    angle = np.sqrt(max(np.quantile(excess / np.maximum(np.mean(pixels**2, axis=1), 1e-300), 0.75), 0))
    return Mismatch(_ramp(angle * len(spectra), *_ANGLE), _MISSES)


def _ramp(value: float, start: float, end: float) -> float:
    """0 at `start` and 1 at `end`, with a smooth step in the logarithm between."""
    along = float(np.clip(np.log(max(value, 1e-300) / start) / np.log(end / start), 0, 1))
    return along * along * (3 - 2 * along)


def _kinship(spectra: np.ndarray, codes: np.ndarray) -> float:
    """How often the spectrum most like another is of its class: 0 is as by chance, and 1 always."""
    unit = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    tried = thinned(np.arange(len(codes)), 300)
    likeness = unit[tried] @ unit.T
    likeness[np.arange(len(tried)), tried] = -np.inf
    chance = np.sum((np.bincount(codes) / len(codes)) ** 2)
    return float((np.mean(codes[likeness.argmax(axis=1)] == codes[tried]) - chance) / max(1 - chance, 1e-9))
