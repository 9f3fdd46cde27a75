"""The C wrappers that lead into network.c, written from an MPI library's own header.

One operation has many entry points, such as MPI_Allreduce, MPI_Iallreduce_c and MPI_Allreduce_init, and each caller
picks its own. A list kept by hand would sooner or later delay only one side of a race.
"""

import re
from typing import NamedTuple

OPERATIONS = {
    "COLLECTIVE": r"i?(barrier|bcast|(all)?gatherv?|scatterv?|alltoall[vw]?|(all)?reduce|reduce_scatter(_block)?"
    r"|(ex)?scan)|comm_(i?dup(_with_info)?|split(_type)?|create)|win_fence",
    "MESSAGE": r"i?[bsr]?send|psend|i?sendrecv(_replace)?|i?neighbor_all(gatherv?|toall[vw]?)"
    r"|r?(put|get|(get_)?accumulate)|fetch_and_op|compare_and_swap",
}
PROTOTYPE = re.compile(r"\bint\s+(MPI_\w+)\s*\(([^()]*)\)")
PARAMETER = re.compile(r"(.*?)(\w+)((?:\[\])*)")


class Parameter(NamedTuple):
    type: str
    name: str


def wrappers(header: str) -> str:
    """`header` is mpi.h after the preprocessor."""
    return "\n".join(
        _wrapper(name, " ".join(parameters.split()), kind)
        for name, parameters in dict(PROTOTYPE.findall(header)).items()
        for kind, operations in OPERATIONS.items()
        if re.fullmatch(f"MPI_({operations})(_init)?(_c)?", name, re.IGNORECASE)
    )


def _wrapper(name: str, declarations: str, kind: str) -> str:
    parameters = [_parameter(declaration) for declaration in declarations.split(",")]
    comm, request = (next((p.name for p in parameters if p.type == of), None) for of in ("MPI_Comm", "MPI_Request*"))
    operation = f"describe({kind}, {f'has_other_ranks({comm})' if comm else 1}, {_payload(parameters)})"
    call = f"P{name}({', '.join(parameter.name for parameter in parameters)})"
    if "_init" in name:
        body = f"int failure = {call}; if (!failure) remember(*{request}, {operation}); return failure;"
    else:
        body = f"charge({operation}); return {call};"
    return f"int {name}({declarations}) {{ {body} }}"


def _parameter(declaration: str) -> Parameter:
    parts = PARAMETER.fullmatch(declaration.strip())
    assert parts, declaration
    return Parameter((parts[1] + parts[3]).replace(" ", ""), parts[2])


def _payload(parameters: list[Parameter]) -> str:
    """The count and the datatype. Where there are two datatypes one may be void, so the operation counts as short."""
    places = [place for place, parameter in enumerate(parameters) if "MPI_Datatype" in parameter.type]
    if len(places) == 1 and parameters[places[0] - 1].type in ("int", "MPI_Count"):
        return f"{parameters[places[0] - 1].name}, {parameters[places[0]].name}"
    return "0, MPI_BYTE"
