"""Without any one of a host's private names, its adapter says so, and does not start."""

import copy
import re
import sys
from importlib import metadata
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from nvflare.apis.fl_constant import FLContextKey
from nvflare.apis.fl_context import FLContextManager
from nvflare.app_common.app_event_type import AppEventType
from nvflare.app_common.workflows.fedavg import FedAvg
from nvflare.app_common.workflows.scatter_and_gather import ScatterAndGather
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.fsdp import _common_utils
from torch.nn.parallel import DistributedDataParallel as DDP

from fedrobust.integrations.nvflare import RobustAggregator
from fedrobust.integrations.torch import RobustAllReduce, defend

OF_A_MODEL = ["_delay_all_reduce_params", "_use_python_reducer", "parameters_to_ignore", "reducer"]
OF_PYTORCH = {
    "_ddp_init_helper": DDP,
    "_check_reducer_finalized": dist.Reducer,
    "_execution_engine": torch.autograd.Variable,
}


def unsupported(name, package, oldest):
    installed = re.escape(metadata.version(package))
    return pytest.raises(ImportError, match=f"{package} {installed}.*{name}.*{package}>={oldest}")


@pytest.fixture
def model():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield DDP(torch.nn.Linear(2, 1))
    dist.destroy_process_group()


@pytest.mark.parametrize("name", [*OF_A_MODEL, *OF_PYTORCH])
def test_ddp_is_not_defended_without(name, model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(OF_PYTORCH.get(name, model), name)
        with unsupported(name, "torch", "2.4"):
            defend(model, byzantine=0)
    defend(model, byzantine=0)  # The failure has changed nothing.


def test_ddp_is_not_defended_without_the_engines_queue(model, monkeypatch):
    monkeypatch.setattr(torch.autograd.Variable, "_execution_engine", object())
    with unsupported("queue_callback", "torch", "2.4"):
        defend(model, byzantine=0)


@pytest.mark.parametrize("name", OF_PYTORCH)
def test_a_defended_model_does_not_load_without(name, model, monkeypatch):
    defend(model, byzantine=0)
    monkeypatch.delattr(OF_PYTORCH[name], name)
    with unsupported(name, "torch", "2.4"):
        copy.deepcopy(model)


@pytest.mark.parametrize("name", ["_is_fsdp_flattened", "_common_utils"])
def test_nothing_is_reduced_if_a_shard_could_pass_unseen(name, model, monkeypatch):
    if name == "_common_utils":
        monkeypatch.setitem(sys.modules, _common_utils.__name__, None)
    else:
        monkeypatch.delattr(_common_utils, name)
    with unsupported(name, "torch", "2.4"):
        RobustAllReduce(byzantine=0)
    with unsupported(name, "torch", "2.4"):
        defend(model, byzantine=0)


def test_a_compiled_model_is_defended_once(model):
    defence = defend(compiled := torch.compile(model, backend="eager"), byzantine=0)
    compiled(torch.ones(2)).backward()
    assert defence.last.weights.tolist() == [1]
    with pytest.raises(ValueError, match="defended already"):
        defend(copy.deepcopy(model), byzantine=0)


def test_a_wrapper_with_parameters_of_its_own_is_refused(model):
    wrapper = torch.nn.Sequential(model)
    wrapper.scale = torch.nn.Parameter(torch.ones(1))
    for outer in wrapper, torch.nn.Sequential(model, torch.nn.Linear(1, 1)):
        with pytest.raises(TypeError, match="got Sequential"):
            defend(outer, byzantine=0)


@pytest.mark.parametrize("is_built_in", [False, True])
def test_another_communication_hook_is_refused(model, is_built_in):
    if is_built_in:
        model._register_builtin_comm_hook(dist.BuiltinCommHookType.ALLREDUCE)
    else:
        model.register_comm_hook(None, allreduce_hook)
    with pytest.raises(ValueError, match="communication hook"):
        defend(model, byzantine=0)
    model(torch.ones(2)).backward()
    assert copy.deepcopy(model).module.weight.shape == (1, 2)


def test_options_that_get_past_the_defence_are_refused(model):
    named = list(model.module.named_parameters())
    model.module.fixed = torch.nn.Parameter(torch.ones(1), requires_grad=False)
    for some in named[:1], named:
        options = {"delay_all_reduce_named_params": some, "param_to_hook_all_reduce": named[0][1]}
        with pytest.raises(ValueError, match="delay_all_reduce_named_params"):
            defend(DDP(model.module, **options), byzantine=0)
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):
        model = DDP(torch.nn.Linear(2, 1))
    with pytest.raises(ValueError, match="python_reducer"):
        defend(model, byzantine=0)


def start_round(controller):
    """Start a round with the option on, and return the reasons for which the job was ended."""
    controller.aggregator = aggregator = RobustAggregator(1, ignore_result_error=True)
    panics = []
    aggregator.system_panic = lambda reason, _: panics.append(reason)
    engine = SimpleNamespace(get_component={"main": controller}.get)
    context = FLContextManager(engine).new_context()
    context.set_prop(FLContextKey.WORKFLOW, "main")
    aggregator.handle_event(AppEventType.ROUND_STARTED, context)
    return panics


def test_nvflares_error_option_is_set_or_the_operator_is_told(caplog):
    fedavg, scatter = FedAvg(), ScatterAndGather()
    assert start_round(fedavg) == start_round(scatter) == []
    assert fedavg._ignore_result_error is scatter.ignore_result_error is True
    assert "no effect" not in caplog.text
    assert start_round(SimpleNamespace()) == []
    assert "ignore_result_error has no effect" in caplog.text

    del fedavg._ignore_result_error
    [reason] = start_round(fedavg)
    assert re.search("_ignore_result_error.*nvflare>=2.9", reason)


def test_the_aggregator_is_not_built_without_nvflares_error_option(monkeypatch):
    def rename(self, name, value):
        vars(self)[name.replace("_ignore_result_error", "_renamed")] = value

    monkeypatch.setattr(FedAvg, "__setattr__", rename)
    with unsupported("_ignore_result_error", "nvflare", "2.9"):
        RobustAggregator(1, ignore_result_error=True)
