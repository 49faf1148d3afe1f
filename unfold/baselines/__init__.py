"""What the papers compare with, and the learned rivals of the unfolding literature."""

from unfold.baselines.biht import AOP, BIHT, ComplexBIHT
from unfold.baselines.covariance_cnn import CovarianceCNN
from unfold.baselines.gamp import GAMP
from unfold.baselines.gespar import GESPAR
from unfold.baselines.gpsp import GPSP
from unfold.baselines.greedy_logistic import GreedyLogistic
from unfold.baselines.group_likelihood import L21Likelihood
from unfold.baselines.learned_sparse import LISTA, LoRDNet
from unfold.baselines.localisation import BalancedLocalisation, CauchyLocalisation, LpLocalisation
from unfold.baselines.mcp import MCP
from unfold.baselines.ogir import OGIR
from unfold.baselines.one_bit_periodogram import OneBitPeriodogram
from unfold.baselines.separate_subarrays import SeparateSubarrays
from unfold.baselines.spectra import MUSIC, Beamformer, Periodogram
from unfold.baselines.wpdasc import WPDASC

__all__ = [
    "AOP",
    "BIHT",
    "GAMP",
    "GESPAR",
    "GPSP",
    "LISTA",
    "MCP",
    "MUSIC",
    "OGIR",
    "WPDASC",
    "BalancedLocalisation",
    "Beamformer",
    "CauchyLocalisation",
    "ComplexBIHT",
    "CovarianceCNN",
    "GreedyLogistic",
    "L21Likelihood",
    "LoRDNet",
    "LpLocalisation",
    "OneBitPeriodogram",
    "Periodogram",
    "SeparateSubarrays",
]
