"""Describing Python functions for the rule `parameters`."""

import inspect


def describe(functions):
    """Map each name to its function's parameters, and each parameter to what it promises a caller."""
    return {name: _describe_function(function) for name, function in functions.items()}


def _describe_function(function):
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_POSITIONAL:
            described["*"] = {}
        elif parameter.kind is parameter.VAR_KEYWORD:
            described["**"] = {}
        else:
            is_required = parameter.default is parameter.empty
            promises = {"required": True} if is_required else {"default": repr(parameter.default)}
            if parameter.kind is not parameter.KEYWORD_ONLY:
                promises["position"] = position
            described[parameter.name] = promises
    return described
