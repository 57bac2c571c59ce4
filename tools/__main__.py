from tools.generated import ROOT, generated_files

files = generated_files()
for page in (ROOT / "man").glob("reg*.[15]"):
    if page not in files:
        page.unlink()
for path, text in files.items():
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, "utf-8")
