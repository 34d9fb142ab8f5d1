"""The works that the methods text cites, as a reference list and as BibTeX."""

import re
import unicodedata
from dataclasses import dataclass


@dataclass(frozen=True)
class Reference:
    """A paper. `authors` are split by semicolons; one without a `volume` is in proceedings."""

    authors: str
    year: int
    title: str
    venue: str
    volume: str
    pages: str

    def is_cited_in(self, text: str) -> bool:
        """Whether it is named as in "Smith et al. 2012" or "Koppers and Merhof (2016)"."""
        first, *others = (name.partition(",")[0] for name in self.authors.split("; "))
        who = (
            f"{first} and {others[0]}"
            if len(others) == 1 and others != ["others"]
            else f"{first} et al."
        )
        return bool(re.search(rf"\b{re.escape(who)} \(?{self.year}", text))

    def __str__(self) -> str:
        authors = self.authors.replace("others", "et al.")
        place = ", ".join(filter(None, [f"{self.venue} {self.volume}".strip(), self.pages]))
        return f"{authors} ({self.year}). {self.title}. {place}."

    def bibtex(self) -> str:
        """Its entry, with a key such as `tournier2007robust`."""
        word = next(word for word in re.findall(r"\w+", self.title) if len(word) > 3)
        key = unicodedata.normalize("NFKD", f"{self.authors.partition(',')[0]}{self.year}{word}")
        kind, venue = ("article", "journal") if self.volume else ("inproceedings", "booktitle")
        fields = {
            "author": self.authors.replace("; ", " and "),
            "title": f"{{{self.title}}}",
            venue: self.venue,
            "volume": self.volume,
            "pages": self.pages.replace("-", "--"),
            "year": self.year,
        }
        body = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items() if value)
        return f"@{kind}{{{re.sub('[^a-z0-9]', '', key.lower())},\n{body}}}\n"


def cited(text: str) -> list[Reference]:
    """The works that a text names, in alphabetical order."""
    return [reference for reference in REFERENCES if reference.is_cited_in(text)]


def _parse(entry: str) -> Reference:
    authors, title, source = entry.strip().split("\n")
    venue, volume, pages, year = (part.strip() for part in source.split("|"))
    return Reference(authors, int(year), title, venue, volume, pages)


# Authors; title; and venue | volume | pages | year.
_WORKS = """
Aganj, I.; Lenglet, C.; Sapiro, G.; Yacoub, E.; Ugurbil, K.; Harel, N.
Reconstruction of the orientation distribution function in single- and multiple-shell q-ball \
imaging within constant solid angle
Magnetic Resonance in Medicine | 64 | 554-566 | 2010

Andersson, J. L. R.; Graham, M. S.; Zsoldos, E.; Sotiropoulos, S. N.
Incorporating outlier detection and replacement into a non-parametric framework for movement and \
distortion correction of diffusion MR images
NeuroImage | 141 | 556-572 | 2016

Andersson, J. L. R.; Skare, S.; Ashburner, J.
How to correct susceptibility distortions in spin-echo echo-planar images: application to \
diffusion tensor imaging
NeuroImage | 20 | 870-888 | 2003

Andersson, J. L. R.; Sotiropoulos, S. N.
An integrated approach to correction for off-resonance effects and subject movement in diffusion \
MR imaging
NeuroImage | 125 | 1063-1078 | 2016

Avants, B. B.; Epstein, C. L.; Grossman, M.; Gee, J. C.
Symmetric diffeomorphic image registration with cross-correlation: evaluating automated labeling \
of elderly and neurodegenerative brain
Medical Image Analysis | 12 | 26-41 | 2008

Basser, P. J.; Mattiello, J.; LeBihan, D.
MR diffusion tensor spectroscopy and imaging
Biophysical Journal | 66 | 259-267 | 1994

Behrens, T. E.; Woolrich, M. W.; Jenkinson, M.; others
Characterization and propagation of uncertainty in diffusion-weighted MR imaging
Magnetic Resonance in Medicine | 50 | 1077-1088 | 2003

Bell, R. M.; McCaffrey, D. F.
Bias reduction in standard errors for linear regression with multi-stage samples
Survey Methodology | 28 | 169-181 | 2002

Benjamini, Y.; Hochberg, Y.
Controlling the false discovery rate: a practical and powerful approach to multiple testing
Journal of the Royal Statistical Society, Series B | 57 | 289-300 | 1995

Ciric, R.; Thompson, W. H.; Lorenz, R.; others
TemplateFlow: FAIR-sharing of multi-scale, multi-species brain models
Nature Methods | 19 | 1568-1571 | 2022

Descoteaux, M.; Angelino, E.; Fitzgibbons, S.; Deriche, R.
Regularized, fast, and robust analytical Q-ball imaging
Magnetic Resonance in Medicine | 58 | 497-510 | 2007

Fonov, V.; Evans, A. C.; Botteron, K.; others
Unbiased average age-appropriate atlases for pediatric studies
NeuroImage | 54 | 313-327 | 2011

Freedman, D.; Lane, D.
A nonstochastic interpretation of reported significance levels
Journal of Business and Economic Statistics | 1 | 292-298 | 1983

Garyfallidis, E.; Brett, M.; Amirbekian, B.; others
Dipy, a library for the analysis of diffusion MRI data
Frontiers in Neuroinformatics | 8 | 8 | 2014

Gorgolewski, K.; Burns, C. D.; Madison, C.; others
Nipype: a flexible, lightweight and extensible neuroimaging data processing framework in Python
Frontiers in Neuroinformatics | 5 | 13 | 2011

Hoy, A. R.; Koay, C. G.; Kecskemeti, S. R.; Alexander, A. L.
Optimization of a free water elimination two-compartment model for diffusion tensor imaging
NeuroImage | 103 | 323-333 | 2014

Jensen, J. H.; Helpern, J. A.; Ramani, A.; Lu, H.; Kaczynski, K.
Diffusional kurtosis imaging: the quantification of non-Gaussian water diffusion by means of \
magnetic resonance imaging
Magnetic Resonance in Medicine | 53 | 1432-1440 | 2005

Jeurissen, B.; Tournier, J.-D.; Dhollander, T.; Connelly, A.; Sijbers, J.
Multi-tissue constrained spherical deconvolution for improved analysis of multi-shell diffusion \
MRI data
NeuroImage | 103 | 411-426 | 2014

Jezzard, P.; Balaban, R. S.
Correction for geometric distortion in echo planar images from B0 field variations
Magnetic Resonance in Medicine | 34 | 65-73 | 1995

Karimi, D.; Vasung, L.; Jaimes, C.; Machado-Rivas, F.; Warfield, S. K.; Gholipour, A.
Learning to estimate the fiber orientation distribution function from diffusion-weighted MRI
NeuroImage | 239 | 118316 | 2021

Kellner, E.; Dhital, B.; Kiselev, V. G.; Reisert, M.
Gibbs-ringing artifact removal based on local subvoxel-shifts
Magnetic Resonance in Medicine | 76 | 1574-1581 | 2016

Koppers, S.; Merhof, D.
Direct estimation of fiber orientations using deep learning in diffusion imaging
International Workshop on Machine Learning in Medical Imaging | | 53-60 | 2016

Leemans, A.; Jones, D. K.
The B-matrix must be rotated when correcting for subject motion in DTI data
Magnetic Resonance in Medicine | 61 | 1336-1349 | 2009

Lin, Z.; Gong, T.; Wang, K.; others
Fast learning of fiber orientation distribution function for MR tractography using convolutional \
neural network
Medical Physics | 46 | 3101-3116 | 2019

Raffelt, D.; Tournier, J.-D.; Crozier, S.; Connelly, A.; Salvado, O.
Reorientation of fiber orientation distributions using apodized point spread functions
Magnetic Resonance in Medicine | 67 | 844-855 | 2012

Rheault, F.; others
Bundle-specific tractography with incorporated anatomical and orientational priors
NeuroImage | 186 | 382-398 | 2019

Rokem, A.; Yeatman, J. D.; Pestilli, F.; others
Evaluating the accuracy of diffusion MRI models in white matter
PLoS ONE | 10 | e0123272 | 2015

Scherrer, B.; Taquet, M.; Warfield, S. K.
Reliable selection of the number of fascicles in diffusion images by estimation of the \
generalization error
Information Processing in Medical Imaging | | 742-753 | 2013

Smith, R. E.; Tournier, J.-D.; Calamante, F.; Connelly, A.
Anatomically-constrained tractography: improved diffusion MRI streamlines tractography through \
effective use of anatomical information
NeuroImage | 62 | 1924-1938 | 2012

Smith, R. E.; Tournier, J.-D.; Calamante, F.; Connelly, A.
SIFT2: enabling dense quantitative assessment of brain white matter connectivity using \
streamlines tractography
NeuroImage | 119 | 338-351 | 2015

Smith, S. M.; Nichols, T. E.
Threshold-free cluster enhancement: addressing problems of smoothing, threshold dependence and \
localisation in cluster inference
NeuroImage | 44 | 83-98 | 2009

Tabesh, A.; Jensen, J. H.; Ardekani, B. A.; Helpern, J. A.
Estimation of tensors and tensor-derived measures in diffusional kurtosis imaging
Magnetic Resonance in Medicine | 65 | 823-836 | 2011

Tournier, J.-D.; Calamante, F.; Connelly, A.
Robust determination of the fibre orientation distribution in diffusion MRI: non-negativity \
constrained super-resolved spherical deconvolution
NeuroImage | 35 | 1459-1472 | 2007

Tristán-Vega, A.; Westin, C.-F.; Aja-Fernández, S.
Estimation of fiber orientation probability density functions in high angular resolution \
diffusion imaging
NeuroImage | 47 | 638-650 | 2009

Veraart, J.; Novikov, D. S.; Christiaens, D.; Ades-Aron, B.; Sijbers, J.; Fieremans, E.
Denoising of diffusion MRI using random matrix theory
NeuroImage | 142 | 394-406 | 2016

Vos, S. B.; Tax, C. M. W.; Luijten, P. R.; Ourselin, S.; Leemans, A.; Froeling, M.
The importance of correcting for signal drift in diffusion MRI
Magnetic Resonance in Medicine | 77 | 285-299 | 2017

Winkler, A. M.; Ridgway, G. R.; Webster, M. A.; Smith, S. M.; Nichols, T. E.
Permutation inference for the general linear model
NeuroImage | 92 | 381-397 | 2014

Yao, T.; Rheault, F.; Cai, L. Y.; others
Deep constrained spherical deconvolution for robust harmonization
Proceedings of SPIE | 12464 | 124640W | 2023

Yarkoni, T.; Markiewicz, C. J.; de la Vega, A.; others
PyBIDS: Python tools for BIDS datasets
Journal of Open Source Software | 4 | 1294 | 2019

Yeatman, J. D.; Dougherty, R. F.; Myall, N. J.; Wandell, B. A.; Feldman, H. M.
Tract profiles of white matter properties: automating fiber-tract quantification
PLoS ONE | 7 | e49790 | 2012

Yeh, F.-C.; Wedeen, V. J.; Tseng, W.-Y. I.
Generalized q-sampling imaging
IEEE Transactions on Medical Imaging | 29 | 1626-1635 | 2010

Zhang, H.; Schneider, T.; Wheeler-Kingshott, C. A.; Alexander, D. C.
NODDI: practical in vivo neurite orientation dispersion and density imaging of the human brain
NeuroImage | 61 | 1000-1016 | 2012
"""
REFERENCES = tuple(map(_parse, _WORKS.split("\n\n")))
