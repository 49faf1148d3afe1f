"""Classical and deep-unfolded solvers for radars and arrays that measure very little.

The names below, with ``unfold.bounds``, ``unfold.baselines`` and ``unfold.scenes``, are the public
interface. They load on first use, so that ``unfold --help`` does not wait for PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "core.constants": ["Constant"],
    "core.result": ["Result"],
    "core.solver": ["Solver"],
    "errors": ["InputError"],
    "models.checkpoints": ["load", "save"],
    "io.rig": ["load_calibration", "save_calibration"],
    "physics.arrays": ["DualULA", "LinearArray", "ULA"],
    "physics.front_end": ["FrontEnd"],
    "physics.planes": ["PlanarArray", "UCA"],
    "physics.quantizers": ["quantize"],
    "physics.radars": ["LFMCW", "PMCW", "m_sequence"],
    "refine.positions.problem": ["Status"],
    "solvers.cfn_ao.solver": ["CFNAO"],
    "solvers.spice.one_bit": ["OneBitSpice"],
    "solvers.rocs.solver": ["ROCS"],
    "solvers.rocs.doa": ["ROCSDoA"],
    "solvers.ros.solver": ["RoS"],
    "solvers.toybar.solver": ["ToyBar"],
    "solvers.spice.weighted": ["WeightedSpice"],
    "evaluation.compare": ["compare"],
    "io.capture": ["Capture"],
    "tasks.answer": ["Answer"],
    "tasks.calibrate": ["calibrate"],
    "tasks.doa": ["doa"],
    "tasks.image": ["image"],
    "tasks.live": ["stream"],
    "tasks.locate": ["locate"],
    "tasks.reading": ["read"],
    "tasks.recover": ["recover"],
    "tasks.simulate": ["simulate"],
    "training.run": ["train"],
    "deploy.exporting": ["export"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, "baselines", "bounds", "scenes"])

if TYPE_CHECKING:
    from unfold import baselines as baselines
    from unfold import scenes as scenes
    from unfold.core.constants import Constant as Constant
    from unfold.core.result import Result as Result
    from unfold.core.solver import Solver as Solver
    from unfold.deploy.exporting import export as export
    from unfold.errors import InputError as InputError
    from unfold.evaluation.compare import compare as compare
    from unfold.io.capture import Capture as Capture
    from unfold.io.rig import load_calibration as load_calibration
    from unfold.io.rig import save_calibration as save_calibration
    from unfold.models.checkpoints import load as load
    from unfold.models.checkpoints import save as save
    from unfold.physics import bounds as bounds
    from unfold.physics.arrays import ULA as ULA
    from unfold.physics.arrays import DualULA as DualULA
    from unfold.physics.arrays import LinearArray as LinearArray
    from unfold.physics.front_end import FrontEnd as FrontEnd
    from unfold.physics.planes import UCA as UCA
    from unfold.physics.planes import PlanarArray as PlanarArray
    from unfold.physics.quantizers import quantize as quantize
    from unfold.physics.radars import LFMCW as LFMCW
    from unfold.physics.radars import PMCW as PMCW
    from unfold.physics.radars import m_sequence as m_sequence
    from unfold.refine.positions.problem import Status as Status
    from unfold.solvers.cfn_ao.solver import CFNAO as CFNAO
    from unfold.solvers.rocs.doa import ROCSDoA as ROCSDoA
    from unfold.solvers.rocs.solver import ROCS as ROCS
    from unfold.solvers.ros.solver import RoS as RoS
    from unfold.solvers.spice.one_bit import OneBitSpice as OneBitSpice
    from unfold.solvers.spice.weighted import WeightedSpice as WeightedSpice
    from unfold.solvers.toybar.solver import ToyBar as ToyBar
    from unfold.tasks.answer import Answer as Answer
    from unfold.tasks.calibrate import calibrate as calibrate
    from unfold.tasks.doa import doa as doa
    from unfold.tasks.image import image as image
    from unfold.tasks.live import stream as stream
    from unfold.tasks.locate import locate as locate
    from unfold.tasks.reading import read as read
    from unfold.tasks.recover import recover as recover
    from unfold.tasks.simulate import simulate as simulate
    from unfold.training.run import train as train


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'unfold' has no attribute {name!r}")
    if name in ("baselines", "scenes"):
        return import_module(f"unfold.{name}")
    if name == "bounds":
        return import_module("unfold.physics.bounds")
    return getattr(import_module(f"unfold.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
