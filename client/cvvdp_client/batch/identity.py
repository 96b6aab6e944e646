"""What a score depends on, as the key under which it is kept."""

from cvvdp_client.batch.manifest import Row
from cvvdp_client.batch.settings import Settings
from cvvdp_client.result import REVISION
from cvvdp_client.sources.contents import Content, digest, naming
from cvvdp_core.calibration import METRIC_VERSION


def key(settings: Settings, row: Row, test: Content, ref: Content) -> str:
    names, numbers = zip(naming(row.test), naming(row.ref), strict=True)
    displays = {str(name): settings.display(name) for name in settings.display_names(row.display)}
    model = [METRIC_VERSION, REVISION, settings.calibration]
    return digest([model, test.sha256, ref.sha256, names, [*filter(None, numbers)], settings.reading(row), displays])
