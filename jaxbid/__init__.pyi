# The public names. Type checkers read this file, and `lazy_loader` imports each name on first use.

from . import presets as presets
from .files.learning import learn_prior as learn_prior
from .files.processing import restore_file as restore_file
from .files.saving import load as load, save as save
from .inference.evidence import Evidence as Evidence, evidence as evidence
from .inference.families import Sampled as Sampled
from .inference.fitting import fit as fit, init as init, step as step
from .inference.grids import grid as grid
from .inference.method import Method as Method, Pyramid as Pyramid, Repeat as Repeat, Update as Update
from .inference.posterior import Posterior as Posterior, Status as Status
from .inference.sampling import Draws as Draws, gibbs as gibbs, sample as sample
from .inference.solvers.linear import CG as CG, FFT as FFT, AbstractSolver as AbstractSolver
from .inference.solvers.projected import Projected as Projected
from .inference.solvers.splitting import ADMM as ADMM
from .measure.plane import Measurements as Measurements
from .model.constraints import Box as Box
from .model.declaration import PSF as PSF, Latent as Latent, Model as Model
from .model.forward.base import AbstractForward as AbstractForward, Linear as Linear
from .model.forward.frames import Frames as Frames
from .model.forward.poses import Poses as Poses
from .model.forward.varying import Varying as Varying
from .model.hyperpriors import Gamma as Gamma
from .model.learned.factor import AbstractLearnedPrior as AbstractLearnedPrior, Denoiser as Denoiser
from .model.noise import (
    AbstractNoise as AbstractNoise,
    CameraNoise as CameraNoise,
    GaussianNoise as GaussianNoise,
    PoissonNoise as PoissonNoise,
    RobustNoise as RobustNoise,
)
from .model.priors.base import AbstractPrior as AbstractPrior
from .model.priors.filtered import (
    SAR as SAR,
    TV as TV,
    HuberLog as HuberLog,
    HuberLp as HuberLp,
    HuberMixture as HuberMixture,
    Prior as Prior,
    StudentT as StudentT,
)
from .model.psf.forms import (
    AbstractForm as AbstractForm,
    AiryPSF as AiryPSF,
    DiscPSF as DiscPSF,
    GaussianPSF as GaussianPSF,
    LinePSF as LinePSF,
    MoffatPSF as MoffatPSF,
)
from .model.psf.optics import OpticsPSF as OpticsPSF
from .model.psf.unknown import NearStart as NearStart, Trail as Trail
from .presets.aberrations import refine_optics as refine_optics
from .presets.experts import LearnedPrior as LearnedPrior
from .presets.networks import fit_blind as fit_blind
from .presets.preset import Preset as Preset
from .presets.recipe import Recipe as Recipe
from .presets.stage import Adaptive as Adaptive, Stage as Stage
from .restore.arrays import deconvolve as deconvolve
from .restore.result import Candidate as Candidate, Restoration as Restoration
from .runtime.store import enable_cache as enable_cache
