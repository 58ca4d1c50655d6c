"""Programs from YAML text, run on the bench's meter."""

from emcm.formats.yaml_tree import parse_yaml
from emcm.program.direct import DirectRun
from emcm.program.plan import plan_request
from emcm.program.source.yaml_form import read_tree


def source_of(text):
    return read_tree(parse_yaml(text, "program.yaml"), None)


def plan_of(text):
    return plan_request(source_of(text).payload)


def run_on(bench, text, **options):
    """A `DirectRun` in the bench's virtual time."""
    source = source_of(text)
    plan = plan_request(source.payload)
    return DirectRun(plan, bench.line, bench.settings, names=source.names, clock=bench.clock, **options)


async def outcome_on(bench, text, **options):
    return await bench.clock.run(run_on(bench, text, **options).finish())


def indices(response):
    return [result.operationIndex for result in response.results]
