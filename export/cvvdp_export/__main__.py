import argparse
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser("python -m cvvdp_export", description="Write the Triton model repository.")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("model_repository"))
    folder = parser.parse_args().folder
    try:
        from cvvdp_export.repository import write
    except ModuleNotFoundError as error:
        parser.exit(3, f"the export needs {error.name}: install cvvdp-client[export]\n")
    write(folder)
    print(f"wrote {folder}")


if __name__ == "__main__":
    main()
