# The lazy names, for type checkers. As imports in the module, they would tie every package to `lab`.
from emcm.access.errors import MeterError as MeterError
from emcm.kernel.errors import EmcmError as EmcmError
from emcm.kernel.errors import InputError as InputError
from emcm.lab.api import Probe as Probe
from emcm.lab.api import diff as diff
from emcm.lab.api import emulate as emulate
from emcm.lab.api import rehearse as rehearse
from emcm.links.line import LinkError as LinkError

__version__: str
