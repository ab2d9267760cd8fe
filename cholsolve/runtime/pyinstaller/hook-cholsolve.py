"""What a frozen program needs that its imports do not show."""

from PyInstaller.utils.hooks import collect_data_files

datas = collect_data_files("cholsolve", includes=["compiled/*"])
hiddenimports = ["cholsolve.compiler.objects", "scipy.linalg.cython_blas", "scipy.linalg.cython_lapack"]
module_collection_mode = "pyz+py"  # a kernel's name is a digest of its source
