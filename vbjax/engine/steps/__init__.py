"""How a block steps up its variational energy: Friston et al. (2007), A4.12 to A4.16.

Start reading at `climb.climb`. It asks a rule for a step, takes the step if it gains, and
adapts the radius. `base.py` says what a rule is. `newton.py`, `levenberg_marquardt.py` and
`temporal.py` hold one rule each, and `user_rules.py` checks and traces the rule of a user.

To add a rule that has a name, write its file, and list it in `RULES`.
"""

from vbjax.engine.steps.base import StepRule
from vbjax.engine.steps.levenberg_marquardt import LevenbergMarquardt
from vbjax.engine.steps.newton import Newton
from vbjax.engine.steps.temporal import Temporal

__all__ = ["RULES", "StepRule"]

RULES: dict[str, StepRule] = {
    rule.name: rule for rule in (LevenbergMarquardt(), Temporal(), Newton())
}
"""The rules that `step=` takes by name."""
