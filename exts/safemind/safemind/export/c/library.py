"""All the files of an export."""

import hashlib
from dataclasses import replace
from pathlib import Path

from safemind.common.errors import BundleError
from safemind.common.state import STATE_LAYOUT
from safemind.compile.native.emit import KERNELS
from safemind.export.c.example import recorded_ticks
from safemind.export.c.folder import check_folder, write_folder
from safemind.export.c.graphs import graph_code
from safemind.export.c.model import Model
from safemind.runtime.bundle import Bundle

_SOURCES = Path(__file__).with_name("sources")
_SIZES_GO_HERE = "/* The export puts its own sizes here. */\n"
_WITH_KERNELS = '#include "safemind_kernels.h"\n\n'
_NO_POLICY = "/* This is a shield with no policy. */\n"


def export_c(bundle: Bundle, directory: Path) -> None:
    """With the bundle's settings as the defaults. It writes nothing unless all of it can be exported."""
    if not bundle.manifest["filter"]:
        raise BundleError("This policy was trained without the safety filter, and its bundle holds none.")
    files = {path.name: path.read_text(encoding="utf-8") for path in sorted(_SOURCES.iterdir())}
    check_folder(directory, list(files))
    model, graphs = Model(bundle), graph_code(bundle)
    checks_code, filter_code, policy_code = graphs
    declarations = "\n".join([model.declarations(), *(code.declarations for code in graphs)])
    generated = {
        "safemind_model.h": declarations,
        "safemind_model.c": "#include <math.h>\n\n" + model.definitions(),
        "safemind_checks.c": _WITH_KERNELS + checks_code.definitions,
        "safemind_filter.c": _WITH_KERNELS + filter_code.definitions,
        "safemind_policy.c": _WITH_KERNELS + policy_code.definitions if policy_code.definitions else _NO_POLICY,
    }
    # Should files of two exports ever be mixed, they must not compile.
    identity = "0x" + hashlib.sha256(repr(generated).encode()).hexdigest()[:8]
    guard = f'#if SAFEMIND_EXPORT != {identity}\n#error "These files are of different exports."\n#endif\n'
    for name, text in generated.items():
        files[name] = '#include "safemind_internal.h"\n' * name.endswith(".c") + guard + text
    sizes = f"#define SAFEMIND_EXPORT {identity}\n{model.public_sizes()}"
    files["safemind.h"] = files["safemind.h"].replace(_SIZES_GO_HERE, sizes)
    files["safemind_kernels.h"] = KERNELS.read_text(encoding="utf-8")
    files["example_ticks.h"] = recorded_ticks(bundle)
    write_folder(directory, files)


def without_policy(bundle: Bundle) -> Bundle:
    """Its shield alone, with the same gains and limits. It takes terrain heights only if the filter does."""
    changes: dict = {"policy": None}
    if bundle.manifest["filter"] and bundle.manifest["filter"]["state"] == STATE_LAYOUT:
        changes |= {"state": STATE_LAYOUT, "terrain_points": None}
    return replace(bundle, manifest=bundle.manifest | changes)
