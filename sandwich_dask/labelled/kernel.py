from sandwich_dask.labelled.fit import LabelledKernelFit as LabelledKernelFit
