import tempfile

from .measure import process

with tempfile.TemporaryDirectory() as folder:
    demo = process("-m", "femdiff", "demo", "glioma", "--out", folder, ranks=2)
print(f"glioma demo on 2 ranks: {demo.seconds:.1f} s, {demo.gigabytes:.2f} GB on the larger rank")
