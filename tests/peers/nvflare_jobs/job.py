"""One workflow on NVFlare's simulator. Usage: job.py WORKFLOW FOLDER"""

import sys
from pathlib import Path

from net import Net
from nvflare.app_common.ccwf.ccwf_job import CCWFJob, SwarmClientConfig, SwarmServerConfig
from nvflare.app_common.ccwf.comps.simple_model_shareable_generator import (
    SimpleModelShareableGenerator,
)
from nvflare.app_common.shareablegenerators import FullModelShareableGenerator
from nvflare.app_common.workflows.scatter_and_gather_scaffold import ScatterAndGatherScaffold
from nvflare.app_opt.pt.file_model_persistor import PTFileModelPersistor
from nvflare.app_opt.pt.recipes.fedavg import FedAvgRecipe
from nvflare.app_opt.pt.recipes.fedopt import FedOptRecipe
from nvflare.job_config.api import FedJob
from nvflare.job_config.script_runner import ScriptRunner
from nvflare.recipe import SimEnv
from scaffold_site import ScaffoldSite

from fedrobust.integrations.nvflare import RobustAggregator

workflow, folder = sys.argv[1], Path(sys.argv[2])
script, arguments = str(Path(__file__).with_name("site_script.py")), f"{folder} {workflow}"
aggregator = RobustAggregator(byzantine=1, log=folder / "job.jsonl", ignore_result_error=True)
if workflow == "swarm":
    job = CCWFJob(name="swarm")
    job.add_swarm(
        SwarmServerConfig(
            num_rounds=3, aggr_clients=["site-2", "site-3"], starting_client="site-2"
        ),
        SwarmClientConfig(
            executor=ScriptRunner(script=script, script_args=arguments),
            persistor=PTFileModelPersistor(model=Net()),
            shareable_generator=SimpleModelShareableGenerator(),
            aggregator=aggregator,
            min_responses_required=4,
        ),
    )
    job.simulator_run(str(folder / "workspace"), n_clients=4)
elif workflow == "scaffold":
    job = FedJob(name="scaffold")
    job.to_server(aggregator, id="aggregator")
    job.to_server(PTFileModelPersistor(model=Net()), id="persistor")
    job.to_server(FullModelShareableGenerator(), id="shareable_generator")
    job.to_server(ScatterAndGatherScaffold(4, num_rounds=3, wait_time_after_min_received=0))
    job.to_clients(ScaffoldSite(str(folder)), tasks=["train"])
    job.simulator_run(str(folder / "workspace"), n_clients=4)
else:
    options = {"model": Net(), "min_clients": 4, "num_rounds": 3, "aggregator": aggregator}
    options |= {"train_script": script, "train_args": arguments}
    if workflow == "fedavg":
        recipe = FedAvgRecipe(**options, exclude_vars="bias")
    else:
        optimizer = {"path": "torch.optim.SGD", "args": {"lr": 1.0}}
        recipe = FedOptRecipe(**options, optimizer_args=optimizer)
    recipe.execute(SimEnv(num_clients=4, workspace_root=str(folder / "workspace")))
