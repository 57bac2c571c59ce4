"""Every generated file, with the content it should have."""

from pathlib import Path

from tools.man_pages import man_pages
from tools.preset_keys import preset_keys_page

ROOT = Path(__file__).resolve().parents[1]


def generated_files() -> dict[Path, str]:
    keys = preset_keys_page()
    pages = man_pages(ROOT / "docs", keys)
    return {ROOT / "docs/preset-keys.md": keys} | {ROOT / "man" / name: text for name, text in pages.items()}
