"""All that nvflare.py needs, behind one package.

NVFlare copies a component's file into the job, and every module that it imports by a file's name,
and so on. It does not follow a package.
"""

from fedrobust.integrations._nvflare.parts import as_collection as as_collection
from fedrobust.integrations._nvflare.parts import model_in as model_in
from fedrobust.integrations._nvflare.private_names import check_error_option as check_error_option
from fedrobust.integrations._nvflare.private_names import (
    ignore_result_errors as ignore_result_errors,
)
from fedrobust.integrations._nvflare.rounds import Rounds as Rounds
from fedrobust.integrations._nvflare.rounds import name_of as name_of
from fedrobust.integrations._nvflare.rounds import warn as warn
from fedrobust.integrations._nvflare.sites import controller_of as controller_of
from fedrobust.integrations._nvflare.sites import site_of as site_of
from fedrobust.integrations._reporting import OnRound as OnRound
from fedrobust.rounds.policy import Buckets as Buckets
from fedrobust.rounds.policy import Frozen as Frozen
from fedrobust.rounds.policy import Policy as Policy
from fedrobust.rounds.policy import Sketching as Sketching
from fedrobust.streaming.configurable import OverridableProperty as OverridableProperty
