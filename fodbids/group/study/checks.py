"""Signs that measurements are not what they seem: codes, other units, and reversed profiles."""

import re
import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from fodbids.group.measurements import Measurements
from fodbids.measures import describe
from fodbids.statistics.inference import ALPHA
from fodbids.statistics.variables import is_usual_code, listed

_TENSOR = re.compile(r"(mean_|dti_|dki_)?(fa|md|ad|rd|adc|l[123])(_mean)?")
_CAN_VANISH = ("fod", "lesion", "geometry")  # sources of measures in which zero is a true value
_OTHER_UNIT = 7  # a ratio; units differ by 10 or more, and tissues by less than this
_STEADY = 1.25  # in a measure of tissue, a third of the people are within this of the median
# Reversing a profile shrinks its squared distance from the usual one to this share in about one
# sound profile in a hundred. So it counts only in several and many of a tract's, or if far better.
_BETTER_REVERSED, _FAR_BETTER = 0.3, 0.07
_SEVERAL, _MANY = 4, 0.15
# A tract has a direction if profiles differ from their mirror images alike: mean over spread. A
# symmetric tract gives 1.3, and any sorting of its profiles into two kinds is then chance.
_DIRECTED = 2
_MOSTLY_MIRRORED = 0.75  # of an effect's sum of squares: reversal gives all, a lesion up to half
_LEAST_NODES = 10
_LEAST_SCANS = 6  # to tell what is usual


def is_tensor(measure: str) -> bool:
    """Whether a column is FA or a diffusivity, by any tool's name. No tissue has zero in those."""
    return bool(_TENSOR.fullmatch(measure.lower()))


def without_codes(data: Measurements, untraced: np.ndarray) -> list[str]:
    """Blank, in place, the numbers that other tools write for no value, and say so.

    `untraced` marks the (scans, places) where a zero in any measure is such a number.
    """
    found: dict[float, tuple[list[str], np.ndarray]] = {}
    doubtful = []
    for measure, values in zip(data.measures, data.values.swapaxes(0, 1), strict=True):
        source = describe(measure.lower()).source
        marks = {0.0: (values == 0) & untraced & (source != "lesion")}
        marks |= {code: values == code for code in _codes(measure, values)}
        for code, marked in marks.items():
            if marked.any():
                names, before = found.get(code, ([], marked))
                found[code], values[marked] = ([*names, measure], before | marked), np.nan
        if source not in _CAN_VANISH and not measure.endswith("_asymmetry"):
            doubtful += _zero_profiles(data, measure, values)
    return doubtful + [
        f"{', '.join(names)}: {code:g} is read as no value, in {_where(data, marked)}."
        for code, (names, marked) in found.items()
    ]


def doubts(data: Measurements, usual: np.ndarray | None = None) -> list[str]:
    """Sentences on scans that seem to be in other units, or to run the other way along a tract.

    They are held against the (measures, places) `usual` values, by default against each other.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of places where nobody has a value
        return [*_other_units(data, usual), *_reversed(data, usual)]


def mirrored_findings(data: Measurements, results: Mapping[str, np.ndarray]) -> list[str]:
    """A sentence on findings that have the shape which reversed profiles in one group give.

    In a nearly symmetric tract no single profile gives itself away. `results` are one contrast's.
    """
    if "effect" not in results:
        return []
    effect, p = (results[name].reshape(len(data.measures), -1) for name in ("effect", "p_fwe"))
    tracts = []
    for tract, columns in data.profiles().items():
        found = np.nan_to_num(effect[:, columns][(p[:, columns] <= ALPHA).any(1)])
        mirrored = (((found - found[:, ::-1]) / 2) ** 2).sum(1)
        if len(columns) >= _LEAST_NODES and (mirrored > _MOSTLY_MIRRORED * (found**2).sum(1)).any():
            tracts.append(tract)
    text = (
        f"In {listed(tracts)}, the effect in one half is the opposite of that in the other, as "
        "when some profiles are reversed or shifted. Check that each node lies at one place in all."
    )
    return [text] if tracts else []


def _codes(measure: str, values: np.ndarray) -> Iterator[float]:
    """Those such as -9999 that lie far beyond all other values, and -1 for a tensor's measure."""
    yield from np.unique(values[np.isinf(values)]).tolist()
    found = np.unique(values[np.isfinite(values)])
    ends = {*found[:3].tolist(), *found[-3:].tolist()}
    codes = [value for value in ends if value and is_usual_code(value)]
    rest = np.abs(found[~np.isin(found, codes)])
    for code in sorted(codes):
        is_far = abs(code) >= 9 and rest.any() and abs(code) > _OTHER_UNIT * rest.max()
        if is_far or (code < 0 and is_tensor(measure) and (found < 0).sum() <= len(codes)):
            yield code


def _zero_profiles(data: Measurements, measure: str, values: np.ndarray) -> list[str]:
    """Of a measure that we do not know, whole tracts of zeros where the others have none."""
    marked = np.zeros(values.shape, bool)
    if (values == 0).any():
        for columns in _tracts(data):
            zero, other = (values[:, columns] == 0), np.abs(values[:, columns]) > 0
            empty = zero.any(1) & ~other.any(1)
            if other.sum() > 20 * zero[~empty].sum() and other.any(1).sum() >= empty.sum():
                marked[np.ix_(empty, columns)] = True
    text = f"{measure} is 0 throughout {_where(data, marked)}. If that is no value, leave it blank."
    return [text] if marked.any() else []


def _tracts(data: Measurements) -> list[np.ndarray]:
    return [*data.profiles().values()] or [*np.arange(len(data.places))[:, None]]


def _where(data: Measurements, marked: np.ndarray) -> str:
    labels = data.places.filter(["tract", "hemi"])[marked.any(0)].drop_duplicates()
    tracts = [" ".join(filter(None, own)) for own in labels.itertuples(index=False)]
    return f"{listed(tracts, 4) or 'some places'} of {data.named(np.flatnonzero(marked.any(1)))}"


def _other_units(data: Measurements, usual: np.ndarray | None) -> Iterator[str]:
    tracts = _tracts(data)
    for place, measure in enumerate(data.measures):
        source = describe(measure.lower()).source
        if source in ("fod", "lesion") or measure.endswith("_asymmetry"):
            continue
        values = data.values[:, place]
        sizes = np.log(np.column_stack([np.nanmean(values[:, own], 1) for own in tracts]))
        sizes[np.isinf(sizes)] = np.nan
        if usual is None:
            sizes -= np.nanquantile(sizes, 0.5, axis=0, method="higher")
            if not (is_tensor(measure) or np.nanquantile(abs(sizes), 1 / 3) < np.log(_STEADY)):
                continue
        else:
            sizes -= np.log([np.nanmean(usual[place, own]) for own in tracts])
        odd = np.abs(sizes) > np.log(_OTHER_UNIT)
        # One tract may be nearly gone, but not most of them, and no diffusivity by so much.
        mostly = 2 * odd.sum(1) > np.isfinite(sizes).sum(1)
        odd &= mostly[:, None] | (is_tensor(measure) & (np.abs(sizes) > 2 * np.log(_OTHER_UNIT)))
        if odd.any():
            ratio = np.exp(np.quantile(sizes[odd], 0.5, method="higher"))
            size = f"{ratio:,.0f} times" if ratio > 1 else f"1/{1 / ratio:,.0f} of"
            yield (
                f"{measure} is about {size} the others' in {data.named(odd.any(1))}. "
                "If it is in other units there, convert it: that alone gives findings."
            )


def _reversed(data: Measurements, usual: np.ndarray | None) -> Iterator[str]:
    shaped = [n for n, m in enumerate(data.measures) if describe(m.lower()).source != "lesion"]
    found, totals, directed = {}, np.zeros((2, len(data.sources))), False
    for tract, columns in data.profiles().items():
        if len(columns) >= _LEAST_NODES and shaped:
            known = None if usual is None else usual[:, columns][shaped]
            profiles = data.values[:, :, columns][:, shaped]
            given, mirrored = distances = _distances(profiles, known)
            totals += distances
            if usual is None and not _has_direction(profiles, distances):
                continue
            directed, turned = True, mirrored < _BETTER_REVERSED * given
            if turned.sum() < max(_SEVERAL, _MANY * np.count_nonzero(given)):
                turned = mirrored < _FAR_BETTER * given
            if turned.any():
                found[tract] = f"{tract} of {data.named(turned)}"
    if (
        directed
        and len(data.profiles()) >= _SEVERAL
        and (turned := totals[1] < 2 / 3 * totals[0]).any()
    ):
        found = {"": f"most tracts of {data.named(turned)}"} | found
    if found:
        more = f"; and in {listed([*found][3:])}" if len(found) > 3 else ""
        some = "; ".join([*found.values()][:3])
        yield (
            f"Some profiles fit the others' better when reversed: {some}{more}. "
            "Number the nodes from the same end in all."
        )


def _has_direction(profiles: np.ndarray, distances: np.ndarray) -> bool:
    """The distances are of shapes of one size, in which a faint tilt looks like a steep one."""
    sizes = np.nanmedian(np.nanstd(profiles, 2) / np.nanmean(np.abs(profiles), 2), 1)
    apart = (np.abs(distances[0] - distances[1]) * sizes)[distances[0] > 0]
    return bool(apart.mean() > _DIRECTED * apart.std(ddof=1))


def _distances(profiles: np.ndarray, usual: np.ndarray | None) -> np.ndarray:
    """(2, scans) of a tract's (scans, measures, nodes) from the usual shape: as given, reversed."""
    shapes = _shapes(profiles)
    whole = shapes.any((1, 2))
    if usual is not None:
        typical = _shapes(usual[None])[0]
    elif whole.sum() < _LEAST_SCANS:
        return np.zeros((2, len(shapes)))
    else:
        # With half of them reversed the mean is symmetric. So they are first sorted into two
        # kinds, by the main way in which a profile differs from its mirror image.
        lopsided = (shapes - shapes[..., ::-1]).reshape(len(shapes), -1)
        way = lopsided[np.argmax(np.abs(lopsided @ lopsided[whole][:50].T).sum(1))]
        for _ in range(3):
            way = np.sign(lopsided @ way) @ lopsided
        against = lopsided @ way < 0
        against ^= 2 * against.sum() > whole.sum()
        aligned = np.where(against[:, None, None], shapes[..., ::-1], shapes)
        typical = aligned[whole].mean(0)
    errors = (np.stack([shapes, shapes[..., ::-1]]) - typical) ** 2
    return (errors.mean(3) * shapes.any(2)).sum(2)


def _shapes(profiles: np.ndarray) -> np.ndarray:
    """With mean 0 and spread 1 along the nodes; zeros for one that is flat or has many gaps."""
    centred = profiles - np.nanmean(profiles, 2, keepdims=True)
    spread = np.nanstd(profiles, 2, keepdims=True)
    sound = (np.isnan(profiles).mean(2, keepdims=True) < 0.2) & (spread > 0)
    return np.nan_to_num(np.where(sound, centred / spread, 0), posinf=0, neginf=0)
