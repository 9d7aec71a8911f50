"""Every Dask graph. Methods hand over a kernel and labelled inputs, and get an array back."""
