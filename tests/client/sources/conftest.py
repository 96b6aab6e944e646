import shutil

import pytest

from origin import Origin


@pytest.fixture
def origin(cli, clips):
    """Serves the working folder, which has a copy of the module's `clips`."""
    shutil.copytree(clips, ".", dirs_exist_ok=True)
    with Origin() as server:
        yield server
