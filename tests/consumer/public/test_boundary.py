import subprocess
import sys

IMPORT_ALL = """
import importlib, pkgutil, sys, consumer.public
for module in pkgutil.iter_modules(consumer.public.__path__):
    importlib.import_module(f"consumer.public.{module.name}")
print(*sys.modules)
"""


def test_the_public_side_imports_nothing_of_the_trusted_side():
    modules = subprocess.check_output([sys.executable, "-c", IMPORT_ALL], text=True).split()
    assert "consumer.public.worker" in modules
    assert [name for name in modules if name.startswith("consumer.trusted")] == []
