"""Several files that claim to be the same partition."""

from vold_py.errors import UsageError
from vold_py.images.checked import digest
from vold_py.images.data import QUICK_CHECK, Data, Later


def agreed(name: str, candidates: list[tuple[str, Data]]) -> Data:
    """The first, if all are small and the same. Otherwise its use is an error that names them."""
    contents = list(dict.fromkeys(data for _, data in candidates))

    def choose() -> Data:
        sizes = {data.size for data in contents}
        comparable = len(sizes) == 1 and max(sizes) <= QUICK_CHECK
        if comparable and len({digest("sha256", data) for data in contents}) == 1:
            return contents[0]
        origins = " and ".join(origin for origin, _ in candidates[:4])
        raise UsageError(
            f"{name} is ambiguous: there are {len(candidates)} candidates, {origins}",
            hint="name the file or the folder that has the one you want",
        )

    return Later(choose, contents) if contents[1:] else contents[0]
