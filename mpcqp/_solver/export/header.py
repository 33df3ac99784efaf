"""The text of an exported header."""

import re
import textwrap

from ..settings import Settings
from .interface import Constant, Definition, Interface, Member, Reader, Section
from .targets import Target

VERBATIM = "\0"
"""In an introduction, this stands on both sides of the user's own words, in which "mpc" is not the export's name."""
_WIDTH = 110
_TEMPLATE = """\
/* mpc.h: {introduction}
 *
 * The code allocates nothing, starts no thread and has no global state. A solver serves one thread at a time;
 * solvers in different memory are independent. A call traps no floating-point exception, rounds to nearest and
 * flushes subnormal numbers to zero. Your own mode and flags are restored afterwards, and for your callback.
 *
 * Target:    {target.triple}
 * Processor: {processor}
 * Settings:  method "{settings.method}", tol {settings.tol:g}, max_iter {max_iter}
 */
#ifndef MPC_H
#define MPC_H

#ifdef __cplusplus
extern "C" {{
#endif

typedef struct mpc_solver mpc_solver;

/* Set up a solver, as it was exported, in MPC_MEMORY bytes of any alignment and content. The
 * solver points into that memory, so do not move or copy it. There is nothing to free. NULL gives NULL. */
#define MPC_MEMORY {memory}
mpc_solver *mpc_init(void *memory);

{sections}

/* The name of a status or a refusal, for a log. */
static inline const char *mpc_status_name(int status) {{
    switch (status) {{
{cases}
    default: return "unknown";
    }}
}}

#ifdef __cplusplus
}}
#endif

#endif
"""


def _declaration(member: Member) -> str:
    if isinstance(member, Definition):
        return member.text
    if isinstance(member, Constant):
        return f"#define MPC_{member.name} {member.value if member.value >= 0 else f'({member.value})'}"
    if isinstance(member, Reader):
        return f"{member.result} mpc_{member.name}(const mpc_solver *solver);".replace("* mpc_", "*mpc_")
    parameters = [argument for argument in member.arguments if isinstance(argument, str)]
    return f"int mpc_{member.name}({', '.join(['mpc_solver *solver', *parameters])});"


def _section(section: Section) -> str:
    lines = [line for paragraph in section.comment.split("\n") for line in textwrap.wrap(paragraph, _WIDTH) or [""]]
    text = ["/* " + "\n * ".join(lines).replace(" \n", "\n") + " */"]
    width = max((len(_declaration(member)) for member in section.members if member.comment), default=0)
    for member in section.members:
        line = _declaration(member)
        text.append(f"{line:{width}} /* {member.comment} */" if member.comment else line)
    return "\n".join(text)


def header_text(name: str, target: Target, settings: Settings, memory: int, interface: Interface) -> str:
    outcomes = Section("What a call returns: a status, or a negative refusal.", [*interface.outcomes])
    text = _TEMPLATE.format(
        introduction=interface.introduction.replace("\n", "\n * ").replace(" \n", "\n"),
        target=target,
        processor=target.describe(),
        settings=settings,
        max_iter=settings.max_iter or "as by default",
        memory=memory,
        sections="\n\n".join(map(_section, [outcomes, *interface.sections])),
        cases="\n".join(f'    case MPC_{code.name}: return "{code.name.lower()}";' for code in interface.outcomes),
    )
    pattern = rf"{VERBATIM}([^{VERBATIM}]*){VERBATIM}|\b(mpc|MPC)(?=_|\.[ho]\b)"
    names = dict(mpc=name, MPC=name.upper())
    return re.sub(pattern, lambda match: names[match[2]] if match[2] else match[1], text)
