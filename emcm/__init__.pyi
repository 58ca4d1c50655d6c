# The lazy names, for type checkers. As imports in the module, they would tie every package to `api`.
from emcm.api.meters import Probe as Probe
from emcm.api.meters import diff as diff
from emcm.api.meters import emulate as emulate
from emcm.api.meters import rehearse as rehearse
from emcm.client.errors import MeterError as MeterError
from emcm.kernel.errors import EmcmError as EmcmError
from emcm.kernel.errors import InputError as InputError
from emcm.links.line import LinkError as LinkError

__version__: str
